"""The stable import path of `System`, for those who write a benchmark."""

from ke.filters.system import Matrix, System, Task, as_matrix

__all__ = ["Matrix", "System", "Task", "as_matrix"]
