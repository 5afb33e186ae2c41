"""A user's own log, described by a problem file."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ke.data.benchmark import Benchmark, Method, Splits
from ke.data.logs.arrays import Arrays, as_columns
from ke.data.logs.description import describe
from ke.data.logs.draft import own_problem
from ke.data.logs.earlier import as_in_checkpoint, is_early
from ke.data.logs.geodetic import settled
from ke.data.logs.log import Log, read_log
from ke.data.logs.pairs import check_unpaired, readings_in, with_truth
from ke.data.logs.prepare import prepare
from ke.data.logs.problem import Problem, read_problem
from ke.data.logs.sources import KINDS, open_files, read_sheet
from ke.data.logs.steps import check_step
from ke.errors import InputError
from ke.filters.system import System, Task


class Custom(Benchmark):
    """Your own tracks, with or without their truth.

    Args:
        path: A CSV, TSV, Parquet, NPZ, XLSX, GPX or NMEA file, or a folder of them.
        problem: The YAML file that names the columns and the motion, or its keys and values. GPX and NMEA need none.
    """

    name = "custom"
    bit_exact = True

    def __init__(self, path: str | None = None, problem: str | dict[str, Any] | None = None) -> None:
        super().__init__()
        if not isinstance(path, str | os.PathLike | None):
            raise InputError("path names a file or a folder: for data in memory, use Custom.from_table or from_arrays")
        self.path, self._given = path, problem
        self._table: Arrays | None = None
        self._followed: dict[str, Any] | None = None  # its state in a checkpoint that reads the log in another way
        self._needs_truth = False
        # A checkpoint holds plain values only. `load` adds the problem itself, so that its file is not needed again.
        self.save_hyperparameters({"path": path and str(path), "problem": None}, logger=False)

    @classmethod
    def from_table(cls, table: pd.DataFrame | Mapping[str, ArrayLike], problem: str | dict[str, Any]) -> "Custom":
        """From a DataFrame, or from arrays by name as in an NPZ file."""
        if not isinstance(table, pd.DataFrame | Mapping):
            raise InputError(f"expected a DataFrame or a dict of arrays, not {type(table).__name__}")
        benchmark = cls(problem=problem)
        benchmark._table = Arrays("the table", table)
        return benchmark

    @classmethod
    def from_arrays(
        cls,
        truth: Sequence[ArrayLike] | np.ndarray | None,
        observed: Sequence[ArrayLike] | np.ndarray,
        motion: str | dict[str, Any],
        time: Sequence[ArrayLike] | np.ndarray | None = None,
        inputs: Sequence[ArrayLike] | np.ndarray | None = None,
    ) -> "Custom":
        """From lists with an array for each track: truth (T, d) or None, observed (T, m), time (T,), inputs (T, k)."""
        given = {"truth": truth, "observed": observed, "time": time, "inputs": inputs}
        columns = as_columns({name: arrays for name, arrays in given.items() if arrays is not None})
        return cls.from_table(columns, {name: name for name in columns} | {"motion": motion})

    @cached_property
    def problem(self) -> Problem:
        if self._given:
            return read_problem(self._given)
        if self._table is not None:
            raise InputError("a table needs a problem, with the keys track, time, truth, observed and motion")
        return own_problem(self._path)

    @property
    def _path(self) -> Path:
        if not self.path:
            raise InputError(f"custom needs --data.path, a {KINDS} file or a folder of them")
        return Path(str(self.path)).expanduser()

    @property
    def system(self) -> System:  # type: ignore[override]
        _ = self.splits
        return self._system

    @property
    def description(self) -> str:  # type: ignore[override]
        _ = self.splits
        return self._description

    def check_task(self, task: Task) -> None:
        super().check_task(task)
        problem = self.problem
        if task == "se" and problem.truth_beside == problem.observed:
            if self._table is None:
                check_unpaired(readings_in(self._path, problem), problem)
            raise InputError(
                "truth and observed are the same columns: if there is no truth, leave that key out, or use --task nsp"
            )

    def follow(self, checkpoint: dict[str, Any] | None) -> None:
        state = checkpoint and checkpoint.get("Custom")
        if state and not self._followed and (is_early(state) or as_in_checkpoint(self.problem, state) != self.problem):
            self._followed, self._splits = state, None

    def serve(self, method: Method) -> None:
        if method.needs_truth and not self._needs_truth:
            self._needs_truth, self._splits = True, None

    def load(self) -> Splits:
        log = settled(self._read(as_in_checkpoint(self.problem, self._followed)))
        data = prepare(log, needs_truth=is_early(self._followed) or self._needs_truth)
        train, validation, test = (rows.as_tracks() for rows in data.splits)
        self._system, self._description = data.system.facing(train, validation, test), describe(log, data)
        self.hparams["problem"] = self.problem.to_dict()
        self._state = {"problem": log.problem.to_dict(), "step": data.system.dt, "per_step": data.per_step}
        self._state["early"] = is_early(self._followed)
        return Splits(train, validation, test, data.note, data.from_start)

    def _read(self, problem: Problem) -> Log:
        if self._table is not None:
            if problem.truth_file:
                raise InputError("truth_file is for a folder, and not for a table in memory")
            return read_log(*read_sheet([self._table], problem))
        files = readings_in(self._path, problem)
        check_unpaired(files, problem)
        log = read_log(*read_sheet(open_files(files, problem), problem, ("track",) * self._path.is_dir()))
        return with_truth(log, self._path) if problem.truth_file else log

    def state_dict(self) -> dict[str, Any]:
        """What `apply` needs to read a log as this one was read."""
        _ = self.splits
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.follow({"Custom": state_dict})
        check_step(self.path or "the table", self.system.dt, state_dict["step"], self.system.kinematic)
