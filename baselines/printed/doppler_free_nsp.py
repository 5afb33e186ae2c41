"""The first 10 units of each innovation count twice, and the state leans a tenth of the way towards the measurement."""

import numpy as np
from numpy import ndarray


def approximate(F: ndarray, H: ndarray, Q: ndarray, R: ndarray, x: ndarray, P: ndarray, z: ndarray) -> tuple:
    innovation = z - H @ x
    gain = np.linalg.solve((H @ P @ H.T + R + 1e-8 * np.eye(len(z))).T, H @ P.T).T
    corrected = x + gain @ (innovation + np.clip(innovation, -10, 10))
    kept = np.eye(len(x)) - gain @ H
    joseph = kept @ P @ kept.T + gain @ R @ gain.T
    return F @ (corrected + 0.1 * (H.T @ z - corrected)), 0.8 * F @ joseph @ F.T + Q
