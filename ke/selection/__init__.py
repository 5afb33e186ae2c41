"""Which filter to ship, and what may be claimed for it."""
