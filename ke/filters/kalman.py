"""The Kalman step in the filter language: what KF and OKF run, and where a search starts."""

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
    P = P - K @ (H @ P)
    return x, P
""",
    "nsp": """\
import numpy as np


def approximate(F, H, Q, R, x, P, z):
    y = z - H @ x
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    x = x + K @ y
    P = P - K @ (H @ P)
    x = F @ x
    P = F @ P @ F.T + Q
    return x, P
""",
}
