"""The Kalman step in the filter language: what KF and OKF run, and where a search starts.

P is updated in Joseph's form, which keeps it positive definite whatever an edit does to the gain.
"""

KALMAN_STEP: dict[str, str] = {
    "se": """\
import numpy as np


def approximate(F, H, Q, R, x, P, z):
    x = F @ x
    y = z - H @ x
    P = F @ P @ F.T + Q
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    x = x + K @ y
    A = np.eye(len(x)) - K @ H
    P = A @ P @ A.T + K @ R @ K.T
    return x, P
""",
    "nsp": """\
import numpy as np


def approximate(F, H, Q, R, x, P, z):
    y = z - H @ x
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    x = x + K @ y
    A = np.eye(len(x)) - K @ H
    P = A @ P @ A.T + K @ R @ K.T
    x = F @ x
    P = F @ P @ F.T + Q
    return x, P
""",
}

# From this many channels on, whole datasets run through the form below, which gives the same estimates and P.
MANY_CHANNELS = 6

_HEAD = """\
import numpy as np


def approximate(F, H, Q, R, x, P, z, *, seen):
"""
_PREDICT = """\
    x = F @ x
    P = F @ P @ F.T + Q
"""
# Gaussian elimination of [S, H P, y] makes the channels independent, so that each updates x and P by itself and a
# missing one is skipped. It inverts no matrix, which with many channels is nearly all the work of a step.
_UPDATE = """\
    rest = np.concatenate([H @ P @ H.T + R, H @ P, (z - H @ x)[:, None]], axis=1)
    for channel in range(len(z)):
        row, left = rest[0], len(rest)
        precision = np.where(seen[channel], 1 / row[0], 0)
        gain = row[left:-1] * precision
        x = x + gain * row[-1]
        P = P - np.outer(gain, row[left:-1])
        rest = rest[1:, 1:] - np.outer(row[1:left] * precision, row[1:])
    P = (P + P.T) / 2
"""
_TAIL = "    return x, P\n"
CHANNEL_BY_CHANNEL = {"se": _HEAD + _PREDICT + _UPDATE + _TAIL, "nsp": _HEAD + _UPDATE + _PREDICT + _TAIL}
