"""A scored filter, and the record of an attempt at one."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ke.filters.parameters import Parameters

Status = Literal["scored", "duplicate", "hopeless", "ruled_out", "refused", "empty"]


@dataclass(frozen=True, eq=False)
class Candidate:
    source: str
    parameters: Parameters
    train_rmse: float
    validation_rmse: float
    size: int
    id: int = 0
    proposers: tuple[str, ...] = ()  # the proposers of its ancestors, with its own last
    probe_rmse: float | None = None  # on a few tracks, which tells a child that starts out the same

    def to_dict(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "parameters"}
        return plain | {"noise": self.parameters.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Candidate":
        # Checkpoints before format 6 may store a `capacity`, which is no longer used.
        plain = {name: value for name, value in saved.items() if name not in ("noise", "capacity")}
        return cls(**plain, parameters=Parameters(**saved["noise"]))


@dataclass(frozen=True)
class Family:
    """What one request is made from."""

    island: int
    parents: list[Candidate]
    seed: int
    refusals: tuple[str, ...]
    history: tuple[str, ...] = ()
    payoffs: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"parents": [parent.to_dict() for parent in self.parents]}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Family":
        return cls(**saved | {"parents": [Candidate.from_dict(parent) for parent in saved["parents"]]})


@dataclass
class Attempt:
    """One line of attempts.jsonl."""

    id: int
    cycle: int
    island: int
    proposer: str
    parents: list[int] = field(default_factory=list)
    source: str = ""  # with the fitted constants, once it is scored
    status: Status = "empty"
    reason: str | None = None
    train_rmse: float | None = None
    validation_rmse: float | None = None
    size: int | None = None
    edits: str | None = None  # the kinds of edit, from a proposer that names them
