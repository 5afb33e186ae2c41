"""The neural baselines' networks, and the training that they share."""
