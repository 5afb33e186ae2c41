"""The seam between the search and whatever writes its candidates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ke.data.system import System, Task


@dataclass(frozen=True)
class Problem:
    """All that a proposer may know of the data."""

    description: str
    system: System
    task: Task
    memory_size: int
    fitted: bool = False  # whether a child's constants are fitted before it is judged
    max_lines: int | None = None


@dataclass(frozen=True)
class Parent:
    source: str
    rmse: float  # on the training split


@dataclass(frozen=True)
class Request:
    """One prompt's worth of work."""

    parents: tuple[Parent, ...]  # two, or one while an island holds no more
    children: int  # how many to ask for; a model may give more or fewer
    seed: int  # below 2**31; the same request gives the same children
    weaknesses: str = ""  # where the best parent's error is large
    refusals: tuple[str, ...] = ()  # why recent children were refused


@dataclass(frozen=True)
class Reply:
    sources: tuple[str, ...]  # each a whole module that defines `approximate`; not yet checked
    problem: str | None = None  # why there are none, if there are none
    tokens: int = 0  # generated
    proposer: str | None = None  # who wrote them, if not the proposer that was asked


class Proposer(ABC):
    """Constructors only store their settings; anything costly waits for the first `propose`."""

    reads_feedback = False  # whether it has a use for a request's `weaknesses`, which take a pass over the data

    @property
    @abstractmethod
    def name(self) -> str:
        """What results credit a filter to, such as `symbolic` or `vllm:<model>`."""

    @abstractmethod
    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        """One reply a request, in order."""
