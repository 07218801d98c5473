"""`matching-pursuit`: Ruiz-Reyes and others, beat differences modelled by time-frequency atoms."""
