"""Ways to scan a graph over many sequences at once."""
