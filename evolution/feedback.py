"""What became of earlier children: in words for a model, and as a payoff for each kind of edit."""

import copy
from typing import Any

from evolution.candidate import Attempt, Candidate
from evolution.syntax.program import outline_of

_REFUSALS, _CHILDREN = 3, 4  # how many of the latest are told
_FULL_GAIN = 0.003  # of fitness. A larger one counts no more, or the first success would rule the rest of the search
_MEMORY, _PRIOR = 0.9, 2  # what remains of an edit's record at each try, and the tries that the average stands for


class Feedback:
    def __init__(self) -> None:
        self.refusals: list[str] = []
        self.children: dict[int, list[str]] = {}  # by island
        self.edits: dict[str, list[float]] = {}  # how often each kind was tried, and how often it paid

    def enter(self, attempt: Attempt, parent: Candidate, gain: float, reason: str | None) -> None:
        """`gain` is in fitness, over the parent. `reason` is that of a refusal or a stress test, without a line."""
        if reason:
            self.refusals = [*(other for other in self.refusals if other != reason), reason][-_REFUSALS:]
        if attempt.source:
            told = f"{_change(attempt.source, parent.source)}: {_fate(attempt, parent)}"
            self.children[attempt.island] = [*self.children.get(attempt.island, []), told][-_CHILDREN:]
        kinds = attempt.edits.split(", ") if attempt.edits else []
        for kind in kinds:
            tried, paid = self.edits.get(kind, (0.0, 0.0))
            share = 1 / len(kinds)
            self.edits[kind] = [_MEMORY * tried + share, _MEMORY * paid + share * min(max(gain / _FULL_GAIN, 0), 1)]

    def payoffs(self) -> dict[str, float]:
        """Each kind's rate of success over that of all. None falls so low that it is never tried again."""
        usual = (sum(paid for _, paid in self.edits.values()) + 0.2) / (sum(n for n, _ in self.edits.values()) + 1)
        rates = {kind: (paid + _PRIOR * usual) / (tried + _PRIOR) for kind, (tried, paid) in self.edits.items()}
        return {kind: min(max(rate / usual, 0.2), 4) for kind, rate in rates.items()}

    def state_dict(self) -> dict[str, Any]:
        return copy.deepcopy(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in vars(self).keys() & state.keys()})


def _change(source: str, parent: str) -> str:
    ours, theirs = ([line.strip() for line in text.splitlines() if line.strip()] for text in (source, parent))
    known, kept = {*map(outline_of, theirs)}, {*map(outline_of, ours)}
    added = [
        line for line in ours if outline_of(line) not in known and not line.startswith(("import", "from", "def a"))
    ]
    if not added:
        dropped = [line for line in theirs if outline_of(line) not in kept]
        return f"Dropped `{dropped[0][:100]}`" if dropped else "Changed only numbers"
    comments = [line for line in added if line.startswith("#")]
    return f"Added `{'; '.join((comments or added)[:2])[:140]}`" + f" and {len(added) - 2} more lines" * (
        len(added) > 2
    )


def _fate(attempt: Attempt, parent: Candidate) -> str:
    if attempt.train_rmse is None:
        return f"{attempt.status}, as {attempt.reason}" if attempt.reason else "it computed nothing new"
    change = f"{attempt.train_rmse / (parent.train_rmse or 1) - 1:+.1%} in RMSE"
    failed = "it failed a stress test " * (attempt.status == "ruled_out")
    return f"{change}, but {failed}{attempt.reason}" if attempt.reason else change
