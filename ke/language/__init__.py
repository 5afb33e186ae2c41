"""The filter language: NumPy source is checked and interpreted over symbols into a graph. It is never executed."""
