"""The seam between the search and whatever writes its candidates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch

from evolution.clues import Clues
from ke.data.system import System, Task
from ke.errors import InputError
from ke.filters.parameters import Parameters


class ServerDown(InputError):
    """The model's server has stopped answering. The search can go on from a checkpoint once it is back."""


@dataclass(frozen=True)
class Problem:
    """All that a proposer may know of the data."""

    description: str
    system: System
    task: Task
    memory_size: int  # at least; 0 for filters without memory
    fitted: bool = False  # whether a child's constants are fitted before it is judged
    max_lines: int | None = None
    gaps: bool = False  # whether some measurements are missing
    max_operations: int | None = None
    clues: Clues = field(default_factory=Clues)
    kick: float = 1.0  # how much the velocity usually changes in a step
    splits: str = ""  # how much data there is, and how it is split


@dataclass(frozen=True)
class Parent:
    source: str
    rmse: float  # on the training split
    noise: Parameters | None = field(default=None, repr=False, compare=False)  # as it was fitted with the source


@dataclass(frozen=True)
class Request:
    """One prompt's worth of work."""

    parents: tuple[Parent, ...]  # two, or one while an island holds no more
    children: int  # how many to ask for; a model may give more or fewer
    seed: int  # below 2**31; the same request gives the same children
    weaknesses: str = ""  # where the best parent's error is large
    refusals: tuple[str, ...] = ()  # why recent children were refused
    history: tuple[str, ...] = ()  # what recent children of the island changed, and what became of them
    payoffs: Mapping[str, float] = field(default_factory=dict)  # by a reply's `edits`: its success against the average


@dataclass(frozen=True)
class Reply:
    sources: tuple[str, ...]  # each a complete module that defines `approximate`; not yet checked
    problem: str | None = None  # why there are none, if there are none
    tokens: int = 0  # generated
    proposer: str | None = None  # who wrote them, if not the proposer that was asked
    prompt_tokens: int = 0  # read; like `tokens`, summed over the retries
    retries: int = 0  # how often the request had to be sent again
    edits: tuple[str, ...] = ()  # for each source, if the proposer names them: its kinds of edit, joined by commas


class Proposer(ABC):
    """Constructors only store their settings; anything costly waits for the first `propose`."""

    reads_feedback = False  # whether it has a use for a request's `weaknesses`, which take a pass over the data
    concurrent = False  # whether several threads may call `stream` at once
    cheap = False  # whether children cost so little that those which look useless may go unfitted and untested
    costly = False  # whether a reply is worth saving, so that a resumed search need not ask for it again

    @property
    @abstractmethod
    def name(self) -> str:
        """What results credit a filter to, such as `symbolic` or `vllm:<model>`."""

    @abstractmethod
    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        """One reply a request, in order."""

    def stream(self, problem: Problem, requests: Sequence[Request]) -> Iterator[tuple[int, Reply]]:
        """Each request's index and its reply, as the replies arrive. It may be called from a background thread."""
        return enumerate(self.propose(problem, requests))

    def note_device(self, device: torch.device) -> None:  # noqa: B027
        """Is told the Trainer's device for this rank, before `check`."""

    def check(self) -> None:  # noqa: B027
        """Raises InputError for a wrong setting, such as a key or an address. It is called before any work."""

    def close(self) -> None:  # noqa: B027
        """Abandons open requests, whose streams raise `concurrent.futures.CancelledError`. Later calls still work."""


def in_order(stream: Iterator[tuple[int, Reply]]) -> list[Reply]:
    return [reply for _, reply in sorted(stream, key=lambda pair: pair[0])]
