"""One HTML page for a run or a set of runs, made from their folders alone."""
