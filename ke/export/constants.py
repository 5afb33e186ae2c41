"""The fitted numbers that go into an export."""

import numpy as np

from ke.errors import InputError
from ke.filters.fitted import Fitted


def constants(fitted: Fitted) -> dict[str, np.ndarray]:
    """As floats, whatever the checkpoint holds, so that none of its text can become code."""
    fitted_values = fitted.parameters._asdict() | fitted.calibration_values
    values = {"F": fitted.system.F, "H": fitted.system.H} | {
        name: part.tolist() for name, part in fitted_values.items()
    }
    arrays = {name: np.array(value, dtype=float) for name, value in values.items()}
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise InputError(f"the filter is damaged: its {name} is not finite")
    return arrays
