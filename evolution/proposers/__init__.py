"""What writes the candidates."""
