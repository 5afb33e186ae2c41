"""The columns of a filter that was not fitted on a user's log, and so has no names for them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ke.data.logs.names import key, listed
from ke.data.logs.problem import Problem
from ke.data.logs.sources import open_files
from ke.data.logs.state_space import read_directly, state_names
from ke.errors import InputError
from ke.filters.system import System

_TRACKS, _TIMES = ("track", "track_id", "id"), ("time", "t", "timestamp", "frame")


def guessed_problem(file: Path, system: System) -> Problem:
    """A track, a time and the inputs are known by their names. The other columns are the measurement, in order."""
    source = next(open_files([file], Problem(observed=_TRACKS + _TIMES)))
    header = [name.strip() for name in source.header if name.strip()]
    track, time = (next((name for name in header if key(name) in map(key, names)), None) for names in (_TRACKS, _TIMES))
    observed = tuple(name for name in header if name not in (track, time, *system.inputs))
    if len(observed) != system.m:
        raise InputError(
            f"the filter reads {system.m} columns, but besides any named track and time {file} has {len(observed)}: "
            f"{listed(observed)}. Name them with --problem, in a YAML file with the keys track, time and observed."
        )
    return Problem(track, time, observed=observed, inputs=system.inputs, first_column="0")


def names_by_channel(system: System, observed: Sequence[str]) -> list[str]:
    """A component that a channel reads directly takes that channel's name."""
    return state_names(np.array(system.F), read_directly(np.array(system.H), observed))
