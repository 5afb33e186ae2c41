"""From a log to the three splits, with whole true states."""

from dataclasses import dataclass, replace

import numpy as np

from ke.data.logs.checks import check_columns, long_outages, marks_of_no_value, mixed_tracks, poor_model
from ke.data.logs.labels import SPLITS
from ke.data.logs.log import Log
from ke.data.logs.motion import Motion
from ke.data.logs.names import listed
from ke.data.logs.origin import movable, sensor_is_at_origin
from ke.data.logs.rows import Rows
from ke.data.logs.splits import in_pieces, split
from ke.data.logs.steps import cut_at_pauses, median_step, on_grid
from ke.errors import InputError

_PLAIN_STEPS = 1e-3, 100  # beyond these, variances of positions and of rates are too many digits apart to fit


@dataclass(frozen=True)
class Prepared:
    splits: list[Rows]  # `truth` is the whole state
    motion: Motion
    F: np.ndarray
    step: float
    per_step: bool  # whether rates count in steps, and not in the log's unit of time
    floating: tuple[int, ...]  # the components whose origin is arbitrary
    note: str


def prepare(log: Log) -> Prepared:
    rows, motion, remarks = log.rows, log.problem.model(), log.sheet.remarks + marks_of_no_value(log)
    if rows.first.all():
        hint = f": is {log.problem.track} the column that tells tracks apart?" if len(rows) > 1 else ""
        raise InputError(f"{log.name} has no track with more than one row{hint}")
    remarks += mixed_tracks(log)
    if not rows.paired.any():
        raise InputError(
            f"{log.name} has no row with both truth and a measurement: interpolate the truth to their times"
        )
    rows, step = on_grid(cut_at_pauses(rows, median_step(rows), remarks), log.rounding)
    if not motion.kinematic:
        rows = log.in_whole_steps(rows, step)
    per_step = motion.named and len(motion.given) == len(motion.H) < len(motion.F)
    per_step = per_step and not _PLAIN_STEPS[0] <= step <= _PLAIN_STEPS[1]
    F = motion.transition(1.0 if per_step else step)
    remarks += check_columns(log, rows, motion, F, step)

    rows = rows[rows.count(_scored(rows, motion))[1] > 0]
    rows = rows[np.isin(rows.label, rows.started().label)]
    if not len(rows):
        raise InputError(f"{log.name} has no track with every channel read and a true position after its first row")
    rows, how = split(log, rows)
    rows = rows.started()
    rows = rows[rows.count(_scored(rows, motion))[1] > 0]
    splits = [_with_states(rows[rows.split == index], motion, F, step) for index in range(3)]
    for name, part in zip(SPLITS, splits, strict=True):
        if not len(part) or (name == "train" and part.paired.sum() < 3):
            raise InputError(f"{log.name} has too few rows with truth and measurements for {name}, when split {how}")
    remarks += poor_model(splits[0], motion) + long_outages(splits[0], motion)
    sizes = [f"{name} {part.first.sum()} ({len(part)} rows)" for name, part in zip(SPLITS, splits, strict=True)]
    note = [f"{len(log.labels)} track{'s' * (len(log.labels) > 1)}, split {how}.", f"Tracks in {', '.join(sizes)}."]
    pieces = in_pieces(splits[0])
    if pieces.first.sum() > splits[0].first.sum():
        note.append(f"Train is cut into {pieces.first.sum()} pieces.")
    if dropped := len(log.rows) - (rows.cell >= 0).sum():
        lost = [log.labels[i] for i in np.setdiff1d(log.rows.label[log.rows.first], rows.label[rows.first])]
        whole = f", with all of the track{'s' * (len(lost) > 1)} {listed(lost, 3)}" * bool(lost)
        note.append(f"Dropped {dropped} rows that come before a first measurement or leave nothing to score{whole}.")
    note += _about_the_model(log, rows, motion, step, per_step)
    floating, about_origin = _floating(log, splits[0], F, motion.H)
    splits = [replace(part, dt=np.where(part.first, step, part.dt)) for part in (pieces, *splits[1:])]
    return Prepared(splits, motion, F, step, per_step, floating, " ".join(note + about_origin + remarks))


def _floating(log: Log, train: Rows, F: np.ndarray, H: np.ndarray) -> tuple[tuple[int, ...], list[str]]:
    components = movable(F, H)
    if log.problem.origin or not components:
        return components * (log.problem.origin == "arbitrary"), []
    if sensor_is_at_origin(train, H, components):
        return (), [
            "Errors depend on the range or bearing from the origin, so a filter may too (`origin: meaningful`)."
        ]
    return components, ["A filter may not depend on where the origin is (`origin: arbitrary`)."]


def _scored(rows: Rows, motion: Motion) -> np.ndarray:
    columns = [motion.given.index(i) for i in motion.score if i in motion.given] or slice(None)
    return ~rows.first & ~np.isnan(rows.truth[:, columns]).any(axis=1)


def _with_states(rows: Rows, motion: Motion, F: np.ndarray, step: float) -> Rows:
    """Rates are taken after the split, so that none knows a position from another."""
    states = np.full((len(rows), len(F)), np.nan)
    states[:, motion.given] = rows.truth
    for i, j in motion.rates.items():
        if j in motion.derived:
            states[:, j] = rows.rate(states[:, i], step) / F[i, j]
    return replace(rows, truth=states)


def _about_the_model(log: Log, rows: Rows, motion: Motion, step: float, per_step: bool) -> list[str]:
    uneven = (rows.dt != step)[~rows.first].mean()
    note = [f"A step is {step:g}{' s' * log.in_seconds}" if log.problem.time else "Each row is one step"]
    note[0] += f", and F and Q follow the {100 * uneven:.3g}% that differ." if uneven else "."
    if per_step:
        hint = "" if log.in_seconds else "; `time_unit` turns time into seconds"
        note.append(f"Velocities are per step{hint}.")
    return [*note, f"Scored: {listed(motion.names[i] for i in motion.score)}."]
