"""The torch engine. The host pays for each torch operation, whatever its size, so a step has as few as it can."""
