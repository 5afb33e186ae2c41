"""The island search over filters."""
