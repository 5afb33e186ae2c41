"""The gain is mixed with a diagonal one of its largest entry, and covariances lose their negative entries."""

import numpy as np
from numpy import ndarray


def approximate(F: ndarray, H: ndarray, Q: ndarray, R: ndarray, x: ndarray, P: ndarray, z: ndarray) -> tuple:
    mean, covariance = F @ x, F @ P @ F.T + 0.95 * Q
    spread = np.clip(H @ covariance @ H.T + 0.8 * R + 1e-12 * np.eye(len(z)), 1e-14, None)
    kalman = np.linalg.solve(spread.T, H @ covariance.T).T
    diagonal = np.where(np.eye(*kalman.shape) == 1, np.sign(kalman), 0) * np.abs(kalman).max()
    gain = kalman + 0.35 * (diagonal - kalman)
    return mean + gain @ (z - H @ mean), np.clip(0.85 * (covariance - gain @ H @ covariance), 1e-20, 250)
