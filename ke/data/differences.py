"""True velocities, for data that records positions only."""

import numpy as np


def velocities(positions: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Central differences between the rows that are known, one-sided at the ends. Unknown (NaN) rows stay NaN."""
    known = ~np.isnan(positions).any(axis=1)
    result = np.full_like(positions, np.nan)
    result[known] = np.gradient(positions[known], times[known], axis=0)
    return result
