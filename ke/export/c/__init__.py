"""The C99 export."""
