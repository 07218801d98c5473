"""Metrics, targets and reports: how decoded samples differ from the uploaded ones."""
