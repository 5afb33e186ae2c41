"""The Lightning side: the base module, checkpoints, and the record of a run."""
