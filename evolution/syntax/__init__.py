"""Filters as syntax trees: reading, measuring and simplifying them."""
