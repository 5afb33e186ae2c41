"""Ways to run a graph over many tracks at once."""
