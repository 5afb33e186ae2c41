"""The stable import path of `Tracks`, for those who write a benchmark."""

from ke.filters.tracks import Tracks

__all__ = ["Tracks"]
