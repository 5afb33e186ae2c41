"""Filters as syntax trees: measurement, measuring and simplifying them."""
