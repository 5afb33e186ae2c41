"""Fitting a filter's Q, R, P0 and constants by gradient."""
