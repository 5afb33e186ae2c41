"""The three filters that the paper prints, rewritten from their mathematics. `score` accepts each file."""
