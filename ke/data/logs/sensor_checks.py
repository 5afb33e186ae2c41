"""Faults that show when the measurements are held against the truth. Each warning has the size and a remedy."""

import numpy as np
import torch

from ke.data.logs.frames import other_frame
from ke.data.logs.log import Log, repeated
from ke.data.logs.regression import robust_fit, spread
from ke.data.logs.rows import Rows
from ke.data.logs.sensor import FEWEST, Sensor, figures
from ke.data.logs.state_space import StateSpace
from ke.filters.dataset import ENOUGH_ROWS, Dataset
from ke.filters.shares import OUTAGE, WILD, outage_share, time_unmeasured, wild_share
from ke.filters.system import System
from ke.filters.tracks import Tracks


def sensor_faults(log: Log, splits: list[Rows], space: StateSpace, system: System) -> list[str]:
    """From splits other than test. A fault that would explain the later ones is given alone."""
    tracks = Tracks.joined(*(rows.as_tracks() for rows in splits))
    sensor = Sensor(log, space, Dataset(system.facing(tracks), "se", tracks).sample(ENOUGH_ROWS))
    with np.errstate(all="ignore"):
        frame = other_frame(sensor)
        faults = frame + _undeclared_angles(sensor, paired=not frame) or _held_values(sensor)
        faults = faults or _offset_and_delay(sensor) + _outages(sensor) + _bursts(sensor)
    return [f"Warning: {fault}" for fault in faults]


def _undeclared_angles(sensor: Sensor, paired: bool) -> list[str]:
    """`paired` says that a channel is an angle if the component that it reads is one, and the other way round."""
    problem = sensor.log.problem
    columns = dict(zip(problem.truth, sensor.x[:, sensor.space.given].T, strict=True))
    columns |= dict(zip(problem.observed, sensor.z.T, strict=True))
    pairs = [(problem.observed[i], sensor.space.names[j]) for i, j in sensor.reads.items() if paired]
    for key, turn in ("degrees", 360), ("radians", 2 * np.pi):
        jumps = {name: _wraps(values / turn, sensor.first) for name, values in columns.items()}
        if names := [name for name, count in jumps.items() if count and name not in problem.degrees + problem.radians]:
            angles = [*getattr(problem, key), *names, *(name for pair in pairs if {*pair} & {*names} for name in pair)]
            return [
                f"{names[0]} jumps by about {turn:.3g} in {jumps[names[0]]} places, as an angle does where it wraps. "
                f"Add `{key}: [{', '.join(dict.fromkeys(angles))}]` to the problem."
            ]
    return []


def _wraps(turns: np.ndarray, first: np.ndarray) -> int:
    """How often it jumps by a full turn, if it spans one and makes few other large moves."""
    known = ~np.isnan(turns)
    moves = np.abs(np.diff(turns[known]))[np.diff(first.cumsum()[known]) == 0]
    if len(moves) < FEWEST or not 0.8 < np.ptp(turns[known]) < 1.2 or np.abs(turns[known]).max() > 1.2:
        return 0
    jumps = int((moves > 0.8).sum())
    return jumps if jumps > 2 * ((moves > 0.35) & (moves < 0.65)).sum() else 0


def _held_values(sensor: Sensor) -> list[str]:
    """A coarse sensor repeats itself too, but then it moves on by its smallest step."""
    repeats, shares = repeated(sensor.z, sensor.first), {}
    truth_moves = np.nan_to_num(np.diff(sensor.x[:, sensor.space.given], axis=0, prepend=np.nan)).any(axis=1)
    for i, values in enumerate(sensor.z.T):
        moves = np.abs(np.diff(values[~np.isnan(values) & ~repeats[:, i]]))
        share = (repeats[:, i] & truth_moves).sum() / max((~np.isnan(values) & ~sensor.first).sum(), 1)
        coarse = len(moves) < 10 or np.median(moves) < 2.5 * moves[moves > 0].min(initial=np.inf)
        if share > 0.3 and not coarse and np.nan_to_num(sensor.errors[:, i], nan=1).any():
            shares[i] = share
    if not shares:
        return []
    return [
        f"{min(shares.values()):.0%} of the values of {sensor.channels(shares)} repeat the last one while the truth "
        "moves, as when a logger is faster than its sensor. To treat the repeats as missing, add "
        f"`held: [{sensor.channels(shares)}]` to the problem."
    ]


def _offset_and_delay(sensor: Sensor) -> list[str]:
    """Each counts from half a deviation of the noise, which adds 12% to the RMSE."""
    offsets: dict[int, tuple] = {}
    delays: dict[int, float] = {}
    for i, errors in enumerate(sensor.errors.T):
        moves = sensor.moves[:, sensor.reads[i]] if i in sensor.reads else np.zeros(len(errors))
        known = ~np.isnan(errors)
        if known.sum() >= FEWEST and errors[known].any():
            design = np.column_stack([np.ones(len(errors)), -moves])[known]
            fit = robust_fit(design, errors[known], sensor.blocks[known])
            noise = spread(fit.residuals) + 1e-9 * spread(sensor.z[known, i], 0.0)
            has_offset, has_delay = fit.sure & (np.abs(fit.values) * spread(design, 0.0) > noise / 2)
            offsets |= {i: (fit.values[0], noise)} if has_offset else {}
            delays |= {i: fit.values[1]} if has_delay else {}
    faults, dt = [], sensor.data.system.dt
    who = (
        "With so little truth," if sensor.data.system.by_likelihood else "The search can remove it. For `kf` and `okf`,"
    )
    if offsets:
        values, noises = np.array(list(offsets.values())).T
        faults.append(
            f"there is a constant offset of {figures(values)} in {sensor.channels(offsets)}, beside noise of "
            f"{figures(noises)}. {who} subtract it, or add `+ 0.0` to what `sensor` returns in a `model`."
        )
    if delays:
        steps = float(np.median(list(delays.values())))
        unit = "s" if sensor.log.in_seconds else f"in {sensor.log.problem.time}"
        faults.append(
            f"there is a delay of {steps:.2f} steps{f' ({steps * dt:.2g} {unit})' * (dt != 1)} in "
            f"{sensor.channels(delays)}: its values are {'late' if steps > 0 else 'early'} against the truth. "
            f"{who} shift them in time, or give a `model` whose `sensor` takes the velocity times the delay off the "
            "position."
        )
    return faults


def _outages(sensor: Sensor) -> list[str]:
    data = sensor.data
    share = outage_share(data, data.squared_errors(data.latest_measurements()))
    if share <= 0.4 or not sensor.reads or (data.system.defines("motion") and data.system.inputs):
        return []
    lost = time_unmeasured(data) > OUTAGE
    return [
        f"{(lost[1:] & ~lost[:-1]).sum()} outages of over {OUTAGE} steps hold {share:.0%} of the latest measurement's "
        "squared error. They decide the score, and a filter can only coast through them. Give `inputs` such as wheel "
        "speeds, for the search or a `model` to move the state by, or empty the truth there."
    ]


def _bursts(sensor: Sensor) -> list[str]:
    for i, errors in enumerate(sensor.errors.T):
        errors = np.abs(errors[~np.isnan(errors)])
        usual = spread(errors, 0.0) if len(errors) >= 10 * FEWEST else 0.0
        if usual and (share := wild_share(torch.from_numpy(errors**2))) > 0.6 and (wild := errors > 6 * usual).any():
            count = (np.diff(np.flatnonzero(wild), prepend=-100) > 10).sum()
            return [
                f"the worst {WILD:.0%} of {sensor.channels([i])} hold {share:.0%} of its squared error: {count} "
                f"outliers or bursts of them are up to {errors.max():.3g} off, against a usual {usual:.2g}. The search "
                "can learn to reject them, which `kf` and `okf` cannot. If the sensor flags them, empty those cells."
            ]
    return []
