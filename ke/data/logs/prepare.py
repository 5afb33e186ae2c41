"""From a log to the three splits, with the true states."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from ke.data.logs.checks import check_columns, marks_of_no_value, mixed_tracks, poor_model
from ke.data.logs.geodetic import in_metres
from ke.data.logs.labels import SPLITS
from ke.data.logs.log import Log
from ke.data.logs.model_checks import check_first_rows, slow_operations
from ke.data.logs.names import listed
from ke.data.logs.origin import between_neighbours, movable, sensor_is_at_origin
from ke.data.logs.rows import Rows
from ke.data.logs.sensor_checks import sensor_faults
from ke.data.logs.splits import in_pieces, split
from ke.data.logs.state_space import StateSpace
from ke.data.logs.steps import cut_at_pauses, median_step, on_grid
from ke.errors import InputError
from ke.filters.model import defined_functions
from ke.filters.system import Scoring, System
from ke.filters.tracks import Tracks
from ke.filters.without_truth import for_likelihood

_PLAIN_STEPS = 1e-3, 100  # beyond these, variances of positions and of rates are too many digits apart to fit
_LITTLE, _ENOUGH = 0.08, 300  # truth on less than this share of the rows, and on fewer, is too little by itself
_LONG_PIECE = 10_000  # measurements. Few filters remember further back, and pieces of a recording run in parallel


@dataclass(frozen=True)
class Prepared:
    splits: list[Rows]  # `truth` has a column for each component of the state
    space: StateSpace
    system: System
    per_step: bool  # whether rates count in steps, and not in the log's unit of time
    note: str
    from_start: dict[str, Tracks]  # as in `Splits`


def prepare(log: Log, needs_truth: bool = False) -> Prepared:
    """With `needs_truth`, the rows that have truth are all that is scored, however few."""
    rows, space, remarks = log.rows, log.problem.state_space(), log.sheet.remarks + marks_of_no_value(log)
    if rows.first.all():
        hint = f": is {log.problem.track} the column that tells tracks apart?" if len(rows) > 1 else ""
        raise InputError(f"{log.name} has no track with more than one row{hint}")
    remarks += mixed_tracks(log)
    if not rows.paired.any():
        raise InputError(
            f"{log.name} has no row with both truth and a measurement: put the truth in a file of its own, and "
            "name that under truth_file"
        )
    rows, step = on_grid(cut_at_pauses(rows, median_step(rows), remarks), log.rounding)
    per_step = space.named and len(space.given) in (0, m := len(log.problem.observed)) and m < len(space.names)
    per_step = per_step and not (log.problem.model or _PLAIN_STEPS[0] <= step <= _PLAIN_STEPS[1])
    system = space.system(step, per_step)
    rows = in_metres(rows, system.geodetic)
    if not system.kinematic:
        rows = log.in_equal_steps(rows, step)
    remarks += check_columns(log, rows, space, system)

    if not (needs_truth and space.given):
        system = replace(system, scoring=_scoring(rows, space, bool(log.problem.split)))
    truth = np.full((len(log.row_of_cell) + 1, len(space.given)), np.nan)  # by cell, where the last is for none
    truth[rows.cell] = rows.truth
    if system.by_likelihood:  # then the truth decides neither what is kept nor how it is split
        rows = replace(rows, truth=rows.truth[:, :0])
    rows = rows[rows.count(_scored(rows, space))[1] > 0]
    rows = rows[np.isin(rows.label, rows.started().label)]
    if not len(rows):
        scored = "a measurement" if system.by_likelihood else "a true position"
        raise InputError(f"{log.name} has no track with every channel and input known and {scored} after its first row")
    uncut, (rows, how) = rows.first, split(log, rows)
    recordings, rows = replace(rows, first=uncut).started(), rows.started()
    rows = rows[rows.count(_scored(rows, space))[1] > 0]
    splits = [rows[rows.split == index] for index in range(3)]
    for name, part in zip(SPLITS, splits, strict=True):
        if not len(part) or (name == "train" and part.paired.sum() < (10 if system.by_likelihood else 3)):
            what = "measurements" if system.by_likelihood else "truth and measurements"
            raise InputError(f"{log.name} has too few rows with {what} for {name}, when split {how}")
    firsts = in_pieces(splits[0]).first if system.by_likelihood else None
    splits = [_with_states(replace(part, truth=truth[part.cell]), space, system) for part in splits]
    check_first_rows(log, rows, system)
    remarks += sensor_faults(log, splits[:2], space, system) + poor_model(splits[0], space, system)
    remarks += slow_operations(log, system)
    sizes = [f"{name} {part.first.sum()} ({len(part)} rows)" for name, part in zip(SPLITS, splits, strict=True)]
    note = [f"{len(log.labels)} track{'s' * (len(log.labels) > 1)}, split {how}.", f"Tracks in {', '.join(sizes)}."]
    pieces = in_pieces(splits[0]) if firsts is None else splits[0].cut(firsts)
    if dropped := len(log.rows) - (rows.cell >= 0).sum():
        lost = [log.labels[i] for i in np.setdiff1d(log.rows.label[log.rows.first], rows.label[rows.first])]
        tracks = f", with all of the track{'s' * (len(lost) > 1)} {listed(lost, 3)}" * bool(lost)
        note.append(f"Dropped {dropped} rows that come before a first measurement or leave nothing to score{tracks}.")
    train = between_neighbours(splits[0], system) if system.by_likelihood else splits[0]
    floating, about_origin = _floating(log, train, system)
    system = replace(system, floating=floating, state_centres=_centres(train, system))
    if system.by_likelihood:
        system = for_likelihood(system, splits[0].as_tracks())
    note += _about_the_model(log, rows, space, system, per_step)
    if system.model or system.inputs:
        system = replace(system, example=(*splits[0].measurements[0].tolist(), *splits[0].inputs[0].tolist()))
    whole = in_pieces(splits[0], _LONG_PIECE)
    whole, *splits = (replace(part, dt=np.where(part.first, step, part.dt)) for part in (whole, pieces, *splits[1:]))
    from_start = _from_start(recordings, truth, space, system)
    if pieces.first.sum() > whole.first.sum():
        from_start["train"] = whole.as_tracks()
    text = " ".join(note + about_origin + remarks).replace(" Warning: ", "\nWarning: ")
    return Prepared(splits, space, system, per_step, text, from_start)


def _from_start(recordings: Rows, truth: np.ndarray, space: StateSpace, system: System) -> dict[str, Tracks]:
    """Validation and test with the rows that come before them, if any do. Those rows keep no truth."""
    found = {}
    for index, name in list(enumerate(SPLITS))[1:]:
        own = recordings.split == index
        if (own & ~np.roll(own, 1) & ~recordings.first).any():
            dt = np.where(recordings.first, system.dt, recordings.dt)
            rows = replace(recordings, dt=dt, truth=truth[np.where(own, recordings.cell, -1)])
            found[name] = _with_states(rows, space, system).as_tracks().counting(torch.from_numpy(own).nonzero()[:, 0])
    return found


def _floating(log: Log, train: Rows, system: System) -> tuple[tuple[int, ...], list[str]]:
    components = movable(train, system)
    if log.problem.origin or not components:
        return components * (log.problem.origin == "arbitrary"), []
    if sensor_is_at_origin(train, system, components):
        return (), [
            "Errors depend on the range or bearing from the origin, so a filter may too (`origin: meaningful`)."
        ]
    return components, ["A filter may not depend on where the origin is (`origin: arbitrary`)."]


def _centres(train: Rows, system: System) -> tuple[float, ...]:
    """Angles are given out from zero to a full turn where the truth is, and otherwise around zero."""
    pairs = zip(train.truth.T, system.state_periods, strict=False)
    return tuple(period / 2 * float((truth > period / 2).any() and not (truth < 0).any()) for truth, period in pairs)


def _scoring(rows: Rows, space: StateSpace, is_split: bool) -> Scoring:
    known, measured = _scored(rows, space), _scored(replace(rows, truth=rows.truth[:, :0]), space)
    lacking = is_split and not all(known[rows.split == index].any() for index in np.unique(rows.split))
    is_little = lacking or known.sum() < min(_LITTLE * measured.sum(), _ENOUGH)
    return "likelihood" if not space.given else "both" if is_little else "truth"


def _scored(rows: Rows, space: StateSpace) -> np.ndarray:
    if not rows.truth.shape[1]:
        return ~rows.first & rows.paired
    columns = [space.given.index(i) for i in space.score if i in space.given] or slice(None)
    return ~rows.first & ~np.isnan(rows.truth[:, columns]).any(axis=1)


def _with_states(rows: Rows, space: StateSpace, system: System) -> Rows:
    """Rates are taken after the split, so that none knows a position from another."""
    states, periods = np.full((len(rows), system.n), np.nan), system.state_periods or [0.0] * system.n
    states[:, space.given] = rows.truth
    for i, j in space.rates.items():
        if j in space.derived:
            states[:, j] = rows.rate(states[:, i], system.dt, periods[i]) / system.F[i][j]
    return replace(rows, truth=states)


def _about_the_model(log: Log, rows: Rows, space: StateSpace, system: System, per_step: bool) -> list[str]:
    uneven = (rows.dt != system.dt)[~rows.first].mean()
    note = [f"A step is {system.dt:g}{' s' * log.in_seconds}" if log.problem.time else "Each row is one step"]
    note[0] += f", and F and Q follow the {100 * uneven:.3g}% that differ." if uneven else "."
    if per_step:
        hint = "" if log.in_seconds else "; `time_unit` turns time into seconds"
        note.append(f"Velocities are per step{hint}.")
    if system.model:
        note.append(f"From {log.problem.model_name}: {', '.join(defined_functions(system.model))}.")
    if system.inputs:
        note.append(f"Inputs: {listed(system.inputs)}.")
    if system.geodetic:
        latitude, longitude = log.problem.geodetic
        note.append(f"{latitude} and {longitude} are degrees, and errors are metres north and east (`geodetic`).")
    if system.by_likelihood:
        truth = "little truth, so filters go by that and" if space.given else "no truth, so filters go"
        later = f", and of the one {system.horizon} ahead" * (system.horizon > 1)
        return [*note, f"There is {truth} by the likelihood of the next measurement{later}."]
    if space.hidden:
        names = listed(space.names[i] for i in space.hidden)
        note.append(f"No truth for {names}: the noise there starts as large as would explain the model's errors.")
    return [*note, f"Scored: {listed(space.names[i] for i in space.score)}."]
