"""The benchmark harness: seeded instances, baselines, timing and verification."""
