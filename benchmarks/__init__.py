"""Measurements on real recordings. Run one with `python -m benchmarks.NAME`."""
