"""Benchmarks. Each module's `run(bench)` reports ratios to a baseline of the same run."""
