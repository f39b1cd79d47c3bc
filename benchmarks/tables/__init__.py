"""Scripts that print tables. Run one as ``python -m benchmarks.tables.accuracy``."""
