"""Islands of candidates, and the front of error against size."""

import random
from collections import Counter
from typing import Any

from evolution.candidate import Candidate
from ke.selection.held_out import HeldOut

_SAME = 2e-5  # errors this close, relatively, belong to one behaviour
_OVERFIT = 1.2  # times the best validation RMSE. Loose, so that validation stays all but new to the fittest


def front_of(errors: list[float]) -> list[int]:
    """Of errors from the simplest filter's on, the places of those below all before them."""
    return [i for i, error in enumerate(errors) if i == 0 or error < min(errors[:i])]


class Population:
    """Each island keeps its fittest candidates, the best first. Fitness is train error, raised a little by size."""

    def __init__(self, islands: int, capacity: int, parsimony: float) -> None:
        self.islands: list[list[Candidate]] = [[] for _ in range(islands)]
        self.capacity, self._parsimony = capacity, parsimony
        self._scarcity: float | None = None
        self.front: list[Candidate] = []  # the Pareto front of validation error against size, smallest first
        self.children: Counter[int] = Counter()

    def fit_to(self, held_out: HeldOut) -> None:
        self._scarcity = held_out.scarcity if held_out.scarce else None

    @property
    def parsimony(self) -> float:
        return self._parsimony * (self._scarcity or 1)

    def fitness(self, candidate: Candidate) -> float:
        """A line can learn the few outages of a small train split by heart, and then falls behind on validation."""
        bound = _OVERFIT * self.front[-1].validation_rmse if self._scarcity and self.front else 0
        excess = max(candidate.validation_rmse / bound, 1) if bound else 1
        return candidate.train_rmse * (1 + self.parsimony * candidate.size) * excess

    @property
    def best(self) -> Candidate:
        return min((island[0] for island in self.islands), key=self.fitness)

    def add(self, island: int, candidate: Candidate) -> None:
        members = sorted([*self.front, candidate], key=lambda member: (member.size, member.validation_rmse))
        self._set_front([members[i] for i in front_of([member.validation_rmse for member in members])])
        kept: list[Candidate] = []
        for member in sorted([*self.islands[island], candidate], key=self.fitness):
            if all(abs(member.train_rmse - other.train_rmse) > _SAME * other.train_rmse for other in kept):
                kept.append(member)
        self.islands[island] = kept[: self.capacity]

    def remove(self, candidate: Candidate, start: Candidate) -> None:
        """Removes a filter that cannot win, so that its children do not fill the islands."""
        self.islands = [[member for member in island if member is not candidate] or [start] for island in self.islands]
        self._set_front([member for member in self.front if member is not candidate])

    def _set_front(self, front: list[Candidate]) -> None:
        self.front = front
        self.islands = [sorted(island, key=self.fitness) for island in self.islands]

    def parents(self, island: int, rng: random.Random) -> list[Candidate]:
        """Draws up to two parents by rank, since errors have units. Members with few children so far are favoured."""
        members = self.islands[island]
        weights = [(rank + 1) ** -2 / (1 + self.children[member.id] / 8) for rank, member in enumerate(members)]
        first = rng.choices(range(len(members)), weights)[0]
        others = [rank for rank in range(len(members)) if rank != first]
        second = rng.choices(others, [1 / (rank + 1) for rank in others]) if others else []
        return [members[rank] for rank in (first, *second)]

    def restart_weakest(self, count: int) -> list[int]:
        """Restarts the `count` weakest islands from the best candidate alone. The best island is never restarted."""
        ranked = sorted(range(len(self.islands)), key=lambda i: self.fitness(self.islands[i][0]))
        best, weakest = self.best, ranked[max(len(ranked) - count, 1) :]
        for island in weakest:
            self.islands[island] = [best]
        return weakest

    def members(self) -> list[Candidate]:
        return list({member.id: member for group in [*self.islands, self.front] for member in group}.values())

    def state_dict(self) -> dict[str, Any]:
        return {
            "members": [member.to_dict() for member in self.members()],
            "islands": [[member.id for member in island] for island in self.islands],
            "front": [member.id for member in self.front],
            "children": dict(self.children),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        members = {saved["id"]: Candidate.from_dict(saved) for saved in state["members"]}
        self.islands = [[members[i] for i in island] for island in state["islands"]]
        self.front = [members[i] for i in state["front"]]
        self.children = Counter(state["children"])
