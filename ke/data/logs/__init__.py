"""A user's own logs, from the bytes of a file to split tracks. Nothing here imports torch."""
