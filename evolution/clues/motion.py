"""What the inputs say of the motion."""

from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from evolution.clues.table import Table, explained, sideways, size_of, unit_of


class Correction(NamedTuple):
    """The model's motion is truer with these inputs scaled by that value, or with it added."""

    inputs: tuple[int, ...]
    scales: bool
    value: float


class Drive(NamedTuple):
    """A sum of inputs gives the velocity, or its change in a step, in some direction.

    That is an axis by its number, `ahead` of the velocity or `across` it, `sideways` as a turn rate, or the `heading`,
    which is `sign` times the input `angle`, in radians, plus `phase`.
    """

    gives: Literal["velocity", "acceleration"]
    direction: int | str
    gains: tuple[tuple[int | None, float], ...]  # by input, where None is a constant
    explained: float  # the share of the variance
    deviation: float  # of what is left, on one axis
    angle: int = 0
    sign: float = 1.0
    phase: float = 0.0


def _travel(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The velocity over the step that each row's inputs drive, and over the one before."""
    spans = table.dataset.since.cpu().numpy()[:, None] * table.F[table.position, table.velocity]
    now = np.diff(table.x[:, table.position], axis=0, prepend=np.nan) / spans
    now[table.time == 0] = np.nan
    before = np.roll(now, 1, 0)
    return np.roll(now, -table.dataset.ahead, 0), np.roll(before, -table.dataset.ahead, 0)


def kicks(table: Table) -> np.ndarray:
    """What the motion does not explain of the position."""
    states, spans = table.dataset.tracks.states, table.dataset.since[1:] if table.system.timed else None
    moved = table.system.moved(states[:-1].nan_to_num(), spans, table.dataset.inputs[1:]).cpu().numpy()
    kicks = np.vstack([np.nan * table.x[:1], table.x[1:] - moved + 0 * table.x[:-1]])[
        :, table.velocity or table.position
    ]
    return np.roll(np.where(table.time[:, None] > 0, kicks, np.nan), -table.dataset.ahead, 0)


def moving(table: Table) -> tuple[int, ...]:
    if not table.system.defines("motion"):
        return ()
    x, u = table.dataset.tracks.states.nan_to_num(0.5), table.dataset.inputs
    changes = (
        table.system.moved(x, None, u + unit) - table.system.moved(x, None, u)
        for unit in u.new_ones(table.system.k).diag()
    )
    return tuple(i for i, change in enumerate(changes) if change.nan_to_num().any())


def corrections(table: Table, moving: tuple[int, ...]) -> tuple[Correction, ...]:
    """From each step's error, which needs the truth of all that moves the position."""
    states, dataset = table.dataset.tracks.states, table.dataset
    u, spans = dataset.inputs.roll(dataset.ahead, 0)[1:], dataset.since[1:] if table.system.timed else None

    def moved(inputs: Tensor) -> np.ndarray:
        return table.system.moved(states[:-1], spans, inputs).cpu().numpy()[:, table.position]

    if not moving:
        return ()
    linear, usual, features = tuple(i for i in moving if not table.periods[i]), moved(u), {}
    for inputs, scales in [(linear, True), *(((i,), True) for i in linear), *(((i,), False) for i in moving)]:
        changed = u.clone()
        changed[:, inputs] += 1e-4 * (u[:, inputs] if scales else 1)
        features[inputs, scales] = (moved(changed) - usual).ravel() / 1e-4
    errors = np.where(table.time[1:, None] > 0, table.x[1:, table.position] - usual, np.nan)
    # A wheel that slips now and then has more variance than one that is too large, but only that error adds up.
    gains, _ = explained(errors.ravel(), features, table.blocks[1:].repeat(len(table.position)), wild=0.2)
    return tuple(Correction(inputs, scales, gain + scales) for (inputs, scales), gain in gains.items())


def drives(table: Table) -> tuple[Drive, ...]:
    """The best first. A model's own motion has its own use for the inputs."""
    if not (table.velocity and table.varied) or table.system.defines("motion"):
        return ()
    now, before = _travel(table)
    span = table.dataset.spans.cpu().numpy()[:, None] * table.system.dt if table.system.timed else 1.0
    found: list[Drive | None] = []
    for gives, target, unit in ("velocity", now, 1.0), ("acceleration", now - before, span):
        for axis in range(len(table.position)):
            found.append(_drive(table, gives, axis, target[:, [axis]], unit * np.ones((len(now), 1))))
        if len(table.position) > 1:
            found.append(_drive(table, gives, "ahead", target, unit * unit_of(before)))
            fields = (
                {"sideways": sideways(before), "across": unit_of(sideways(before))} if gives == "acceleration" else {}
            )
            found += [_drive(table, gives, name, target, unit * field) for name, field in fields.items()]
            found += [_heading(table, gives, i, target, unit) for i in table.varied if table.periods[i]]
    return tuple(sorted(filter(None, found), key=lambda drive: -drive.explained))


def _drive(table: Table, gives: str, direction: int | str, target: np.ndarray, field: np.ndarray) -> Drive | None:
    """Inputs must explain more than a constant does, unless they give the direction."""
    flat, blocks = target.ravel(), table.blocks.repeat(field.shape[1])
    constant: dict = {None: field.ravel()}
    features = constant | {i: (table.u[:, [i]] * field).ravel() for i in table.linear}
    gains, residuals = explained(flat, features, blocks)
    if not gains:
        return None
    known, before = (
        np.isfinite(residuals),
        flat if direction == "heading" else explained(flat, constant, blocks)[1],
    )
    share = 1 - (size_of(residuals[known]) / size_of(before[known])) ** 2
    drive = Drive(gives, direction, tuple(gains.items()), share, size_of(residuals[known]))  # type: ignore[arg-type]
    return drive if share > (0.5 if gives == "velocity" else 0.1) else None


def _heading(table: Table, gives: str, angle: int, target: np.ndarray, unit: np.ndarray | float) -> Drive | None:
    """A compass may count either way from any direction. Points of the plane are complex numbers here."""
    moves, scale = np.nan_to_num(target[:, 0] + 1j * target[:, 1]), 2 * np.pi / table.periods[angle]
    amounts = [np.ones(len(moves)), *table.u[:, table.linear].T]
    matches = {
        (sign, i): (moves * amount * np.exp(-1j * sign * table.u[:, angle])).sum() / np.linalg.norm(amount)
        for sign in (scale, -scale)
        for i, amount in enumerate(amounts)
    }
    best = max(matches, key=lambda key: abs(matches[key]))
    sign, phase = best[0], float(np.angle(matches[best]))
    heading = sign * table.u[:, angle] + phase
    field = np.pad(np.column_stack([np.cos(heading), np.sin(heading)]), ((0, 0), (0, target.shape[1] - 2)))
    drive = _drive(table, gives, "heading", target, unit * field)
    return drive and drive._replace(angle=angle, sign=sign, phase=phase)
