"""A budget file: how long each method gets, and which cells each study takes."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ke.cli.short_forms import names, shipped
from ke.errors import InputError

STUDIES = ("transfer", "size", "time")
_AXES = ("benchmarks", "tasks", "methods")


@dataclass(frozen=True)
class Budget:
    flags: dict[str, list[str]]  # by method
    studies: dict[str, dict[str, list[str]]]

    def studies_cell(self, study: str, *cell: str) -> bool:
        """Whether the study includes the cell, which is a benchmark, a task and a method."""
        wanted = self.studies.get(study)
        return wanted is not None and all(one in wanted.get(axis, [one]) for axis, one in zip(_AXES, cell, strict=True))


def read_budget(name: str) -> Budget:
    path = shipped("budgets", name) if name in names("budgets") else Path(name)
    if not path.is_file():
        raise InputError(f"the budget {name} is neither a file nor one of {', '.join(names('budgets'))}")
    try:
        content = _keyed(yaml.safe_load(path.read_bytes()), "the file", ["methods", "studies"])
        methods = _keyed(content.get("methods"), "methods", names("methods"))
        studies = _keyed(content.get("studies", {}), "studies", STUDIES)
        for study, cells in studies.items():
            if not all(isinstance(values, list) for values in _keyed(cells, study, _AXES).values()):
                raise ValueError(f"each entry of {study} must be a list")
        if not all(isinstance(flags or "", str) for flags in methods.values()):
            raise ValueError("each method's flags must be one line of text")
        return Budget({method: shlex.split(flags or "") for method, flags in methods.items()}, studies)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from None


def _keyed(value: Any, name: str, keys: Any) -> dict[str, Any]:
    if not isinstance(value, dict) or not set(value) <= set(keys):
        raise ValueError(f"{name} must be a mapping with keys from {', '.join(keys)}")
    return value
