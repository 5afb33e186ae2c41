"""A fitted filter as one file to ship: `python` writes NumPy, and `c` a header."""
