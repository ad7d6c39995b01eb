"""Run times and accuracy of evopt's routes. See docs/benchmarks.md."""
