"""Run times and accuracy of evopt's routes. See docs/benchmarks.md."""

import os

os.environ["EVOPT_COMPILE"] = "1"  # only compiled kernels are timed
