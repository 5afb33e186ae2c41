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
