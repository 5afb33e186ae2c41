"""Keeps the module at the filter that it would ship so far, and polishes that after the last cycle."""

import contextlib
from typing import Any

from lightning import Callback, Trainer

from evolution.candidate import Candidate
from evolution.evaluator import Evaluator, Finalist
from evolution.polish import Polisher
from evolution.population import front_of
from ke.interrupts import Interrupted
from ke.training.module import is_last_epoch
from ke.training.progress import shows_progress

_EXAMINED = 4  # candidates after each iteration. The fewer that validation chooses among, the less it flatters them
_NEAR = 1.01  # a smaller candidate is examined up to this many times the winner's error


class WinnerSelection(Callback):
    """The most promising candidates become finalists if they pass the stress tests. The search's `Judge` chooses."""

    def __init__(self) -> None:
        self._finalists: list[Finalist] = []  # smallest first; they may have left the islands
        self._examined: set[int] = set()
        self._waiting: list[Candidate] = []  # picked to be examined, when the run was stopped

    def on_train_batch_end(self, trainer: Trainer, search: Any, *args: Any) -> None:
        """Puts the best filter so far in every checkpoint."""
        with contextlib.suppress(Interrupted):  # the iteration is saved first, and then the run stops
            self._examine(search)
            self._pick(search)
            self._examine(search)
        search.adopt(search.judge.winner(self._finalists))

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        if is_last_epoch(trainer):
            self._polish(search)

    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        """Polishes the winner of a run that was stopped before polishing, and is resumed with no budget left."""
        if "departures" not in search.verdict and (search.verdict.get("id") or self._waiting):
            search.prepare()
            self._polish(search)

    def _pick(self, search: Any) -> None:
        """New members that beat the winner so far on train and validation together."""
        error, winner = search.judge.pooled, search.judge.winner(self._finalists)
        rival = winner.candidate if winner else search.start
        members = [m for m in search.population.members() if m.id > 0 and m.id not in self._examined]
        members = [m for m in members if error(m) < error(rival) * (_NEAR if m.size < rival.size else 1)]
        self._waiting = sorted(members, key=lambda member: (error(member), member.id))[:_EXAMINED]
        self._examined |= {member.id for member in self._waiting}

    def _examine(self, search: Any) -> None:
        if not self._waiting:
            return
        outcomes = search.workers.map(Evaluator.examined, [(member,) for member in self._waiting])
        members, self._waiting = self._waiting, []
        for member, outcome in zip(members, outcomes, strict=True):
            if not isinstance(outcome, Finalist) or outcome.failure:
                search.population.remove(member, search.start)
            else:
                self._finalists.append(outcome)
        ordered = sorted(self._finalists, key=lambda each: (each.candidate.size, each.candidate.validation_rmse))
        self._finalists = [ordered[i] for i in front_of([search.judge.expected(each.candidate) for each in ordered])]

    def _polish(self, search: Any) -> None:
        shown = search.workers.shown("polishing the winner", shows_progress(search.trainer))
        with shown, contextlib.suppress(Interrupted):  # the cycle is saved first, and then the run stops
            self._examine(search)
            best = search.judge.winner(self._finalists)
            winner, costs = Polisher(search.workers, search.start, search.judge).polish(best) if best else (None, [])
            search.adopt(winner)
            search.verdict |= {"departures": costs} if winner else {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "finalists": [[finalist.candidate.to_dict(), finalist.stress] for finalist in self._finalists],
            "examined": sorted(self._examined),
            "waiting": [member.to_dict() for member in self._waiting],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # Before format 6, each entry also held the finalist's errors, between its candidate and its stress.
        self._finalists = [Finalist(Candidate.from_dict(saved[0]), saved[-1]) for saved in state.get("finalists", [])]
        self._examined = set(state.get("examined", []))
        earlier = [state["champion"]] if state.get("champion") else []  # the winner so far, before format 3
        self._waiting = [Candidate.from_dict(saved) for saved in state.get("waiting", earlier) if saved["id"]]
