"""The methods that a discovered filter is compared with."""
