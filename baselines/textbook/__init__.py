"""What a tracking engineer tries after the Kalman filter."""

from baselines.textbook.methods import IMM, Robust

__all__ = ["IMM", "Robust"]
