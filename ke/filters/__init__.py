"""What every method shares: the task, the noise matrices, the metric, and a fitted filter to use."""
