"""`obs` as a filter that can be shipped, for logs on which no filter beats it."""

from dataclasses import replace

from ke.filters.fitted import Fitted
from ke.filters.system import System

_HEAD = """\
import numpy as np


def approximate(F, H, Q, R, x, P, z, memory, *, seen):
    # What is measured is given out as it was last measured. The rest, such as the velocity, is that of a Kalman
    # filter, whose distance from the measurement waits in memory.
    G = np.array({})  # pinv(H)
    latest = G @ np.where(seen, z, H @ x)
    x = x + memory
"""
_PREDICT = """\
    x = F @ x
    P = F @ P @ F.T + Q
"""
_UPDATE = """\
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R) * seen
    x = x + K @ (z - H @ x)
    A = np.eye(len(x)) - K @ H
    P = A @ P @ A.T + K @ R @ K.T
"""
_TAIL = """\
    memory = G @ H @ x - latest
    return x - memory, P, memory
"""
_SOURCES = {"se": _HEAD + _PREDICT + _UPDATE + _TAIL, "nsp": _HEAD + _UPDATE + _PREDICT + _TAIL}


def can_go_unfiltered(system: System) -> bool:
    """A model's measurement need not be a part of the state, and neither need what is scored. It has no likelihood."""
    return not (system.model or system.by_likelihood) and all(any(row[i] for row in system.H) for i in system.position)


def unfiltered(kf: Fitted) -> Fitted:
    G = [[int(value) if value.is_integer() else value for value in row] for row in kf.system.pinv_H.round(15).tolist()]
    return replace(kf.uncalibrated(), source=_SOURCES[kf.task].format(G), memory_size=kf.system.n)
