"""Small innovations halve the gain and switch the process noise off."""

import numpy as np
from numpy import ndarray


def approximate(F: ndarray, H: ndarray, Q: ndarray, R: ndarray, x: ndarray, P: ndarray, z: ndarray) -> tuple:
    innovation = z - H @ x
    squares = innovation**2
    trust = 1 / (1 + np.exp(-2 * (np.mean(squares**2) + np.var(squares))))
    unrest = np.tanh(np.mean(squares) + np.std(squares))
    gain = trust * np.linalg.solve((H @ P @ H.T + R + 1e-10 * np.eye(len(z))).T, H @ P.T).T
    return F @ (x + gain @ innovation), F @ (P - gain @ H @ P) @ F.T + unrest * Q
