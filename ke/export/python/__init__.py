"""The NumPy export."""
