"""Measurements on real recordings. Run one with `make bench ARGS=NAME`."""

import os

# Idle BLAS threads spin, which would be charged to whatever is timed next.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
