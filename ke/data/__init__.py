"""Tracks, the systems that produce them, and one DataModule a benchmark."""
