"""The filter language: NumPy source is checked and interpreted over symbols into a graph. It is never executed."""

from ke.language import library  # noqa: F401  (importing it fills the registry, which must come before the interpreter)
