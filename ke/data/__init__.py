"""The benchmarks, one DataModule each, and the readers of their data."""
