"""Numbers and arrays as Python, exact to the bit."""

import math

import numpy as np

from ke.export.text import WIDTH, in_rows, wrapped


def number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else str(value).replace("inf", "np.inf").replace("nan", "np.nan")


def nested(items: np.ndarray) -> str:
    return f"[{', '.join(map(nested, items))}]" if np.ndim(items) else str(items)


def array(values: np.ndarray, indent: int = 4) -> str:
    """A vector or a matrix, a row a line."""
    rows = in_rows([number(value) for value in values.flat], values.shape[-1])
    if values.ndim == 1 and len(rows[0]) < WIDTH - 40:
        return f"np.array([{rows[0]}])"
    rows = rows if values.ndim == 1 else [f"[{row}]," for row in rows]
    lines = [line for row in rows for line in wrapped(row, indent + 4, values.ndim - 1)]
    return "\n".join(["np.array([", *lines, " " * indent + "])"])


def value(given: np.ndarray | float | bool | None) -> str:
    if isinstance(given, np.ndarray):
        return array(given) if given.size and given.dtype == float else f"np.array({given.tolist()})"
    return number(given) if isinstance(given, float) else repr(given)
