"""A user's own log, described by a problem file."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ke.data.benchmark import Benchmark, Splits
from ke.data.logs.arrays import Arrays, as_columns
from ke.data.logs.description import describe
from ke.data.logs.log import read_log
from ke.data.logs.prepare import prepare
from ke.data.logs.problem import Problem, read_problem
from ke.data.logs.sources import files_in, open_files, read_sheet
from ke.data.logs.steps import check_step
from ke.errors import InputError
from ke.filters.system import System, Task


class Custom(Benchmark):
    """Your own tracks, with their truth.

    Args:
        path: A CSV, TSV, Parquet or NPZ file, or a folder of them.
        problem: The YAML file that names the columns and the motion, or its keys and values.
    """

    name = "custom"
    bit_exact = True

    def __init__(self, path: str | None = None, problem: str | dict[str, Any] | None = None) -> None:
        super().__init__()
        if not isinstance(path, str | os.PathLike | None):
            raise InputError("path names a file or a folder: for data in memory, use Custom.from_table or from_arrays")
        self.path, self._given = path, problem
        self._table: Arrays | None = None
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
        truth: Sequence[ArrayLike] | np.ndarray,
        observed: Sequence[ArrayLike] | np.ndarray,
        motion: str | dict[str, Any],
        time: Sequence[ArrayLike] | np.ndarray | None = None,
        inputs: Sequence[ArrayLike] | np.ndarray | None = None,
    ) -> "Custom":
        """From lists with an array for each track: truth (T, d), observed (T, m), time (T,) and inputs (T, k)."""
        given = {"truth": truth, "observed": observed, "time": time, "inputs": inputs}
        columns = as_columns({name: arrays for name, arrays in given.items() if arrays is not None})
        return cls.from_table(columns, {name: name for name in columns} | {"motion": motion})

    @cached_property
    def problem(self) -> Problem:
        if not self._given:
            raise InputError("custom needs --data.problem, a YAML file with track, time, truth, observed and motion")
        return read_problem(self._given)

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
        if task == "se" and self.problem.truth == self.problem.observed:
            raise InputError("truth and observed are the same columns, so there is nothing to estimate: use --task nsp")

    def load(self) -> Splits:
        if self._table is None and not self.path:
            raise InputError("custom needs --data.path, a CSV, TSV, Parquet or NPZ file or a folder of them")
        problem = self.problem
        if self._table is None:
            path = Path(str(self.path)).expanduser()
            sources = open_files(files_in(path), problem)
            sheet, problem = read_sheet(sources, problem, ("track",) if path.is_dir() else ())
        else:
            sheet, problem = read_sheet([self._table], problem)
        log = read_log(sheet, problem)
        data = prepare(log)
        train, validation, test = (rows.as_tracks() for rows in data.splits)
        self._system, self._description = data.system.facing(train, validation, test), describe(log, data)
        self.hparams["problem"] = self.problem.to_dict()
        self._state = {"problem": problem.to_dict(), "step": data.system.dt, "per_step": data.per_step}
        return Splits(train, validation, test, data.note)

    def state_dict(self) -> dict[str, Any]:
        """What `apply` needs to read a log as this one was read."""
        _ = self.splits
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_step(self.path or "the table", self.system.dt, state_dict["step"], self.system.kinematic)
