"""The benchmark of real logs, which measures how near to the best row a search ships."""
