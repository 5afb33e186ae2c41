"""Which inputs the size of the noise varies with."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from evolution.clues.table import FEWEST, MOST_TERMS, Table, thinned
from ke.data.logs.regression import robust_fit, spread

_VARIES = 0.15  # the least deviation in the logarithm of a variance that an input must explain


class Scaling(NamedTuple):
    """Q or R goes as (0.01 + (u / size)²) ** power or, about a centre, as exp(power · tanh((u - centre) / size))."""

    matrix: Literal["Q", "R"]
    input: int
    power: float
    size: float
    centre: float | None
    channel: int | None = None  # of R, if it is that one alone


def of_sensor(table: Table, errors: np.ndarray) -> tuple[Scaling, ...]:
    """For all of R, unless several channels each follow an input of their own."""
    columns = enumerate(errors.T if len(table.linear) > 1 < errors.shape[1] else [])
    own = [each._replace(channel=i) for i, column in columns for each in scalings(table, "R", column[:, None])]
    counts = Counter(each.input for each in own)
    own = [each for each in own if counts[each.input] == 1]
    own = own if len({each.channel for each in own}) > 1 else []
    return *own, *(each for each in scalings(table, "R", errors) if each.input not in {other.input for other in own})


def scalings(table: Table, matrix: Literal["Q", "R"], noise: np.ndarray) -> tuple[Scaling, ...]:
    """From the logarithm of the noise's square. Of the two forms, each input gets the one that fits better."""
    scaled = noise / (spread(np.nan_to_num(noise[np.isfinite(noise).any(1)]), 0.0) + 1e-100)
    squares = np.where(np.isfinite(scaled).any(1), np.nansum(scaled**2, axis=1), np.nan)
    known = thinned(np.isfinite(squares), 2 * len(table.linear))
    if len(known) < FEWEST or not table.linear or not squares[known].any():
        return ()
    target = np.log(squares[known] + 0.01 * np.median(squares[known]) + 1e-100)
    forms: dict[tuple[int, float, float | None], np.ndarray] = {}
    for i in (i for i in table.linear if np.ptp(table.u[known, i])):
        u = table.u[known, i]
        size, centre, width = float(np.median(np.abs(u)) or np.abs(u).mean()), float(u.mean()), float(2 * u.std())
        forms[i, size, None] = np.log(0.01 + (u / size) ** 2)
        forms[i, width, centre] = np.tanh((u - centre) / width)
    # Each input must add to those before it. One that goes with another may only show beside that.
    chosen: list[tuple] = []
    powers: list[float] = []
    while len(chosen) < MOST_TERMS:
        options = []
        for form in (form for form in forms if form[0] not in [other[0] for other in chosen]):
            design = np.column_stack([np.ones(len(target)), *(forms[each] for each in [*chosen, form])])
            fit = robust_fit(design, target, table.blocks[known])
            if fit.sure[-1] and abs(fit.values[-1]) * forms[form].std() > _VARIES:
                options.append((fit.residuals.std() * (1 if form[2] is None else 1.002), form, fit.values[1:]))
        if not options:
            break
        _, form, values = min(options, key=lambda option: option[0])
        chosen, powers = [*chosen, form], values.tolist()
    return tuple(Scaling(matrix, i, power, *rest) for (i, *rest), power in zip(chosen, powers, strict=True))
