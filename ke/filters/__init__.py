"""Filtering: models, the protocol, noise, fitting, metrics and the live tracker."""
