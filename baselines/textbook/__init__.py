"""What a tracking engineer tries after the Kalman filter."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.textbook.methods import IMM, Robust

__all__ = ["IMM", "Robust"]


def __getattr__(name: str) -> Any:
    """The methods bring Lightning, which a search's workers do without."""
    if name not in __all__:
        raise AttributeError(name)
    return getattr(importlib.import_module("baselines.textbook.methods"), name)
