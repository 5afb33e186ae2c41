"""The paper's comparison and studies, as many runs of `fit` and `test`."""
