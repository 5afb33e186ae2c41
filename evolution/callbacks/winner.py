"""Keeps the module at its best filter so far, chosen on validation, and polishes that after the last cycle."""

import contextlib
from typing import Any

import torch
from lightning import Callback, Trainer

from evolution.candidate import Candidate
from evolution.polish import Polisher
from evolution.stress import Stress
from ke.training.interrupts import Interrupted


class WinnerSelection(Callback):
    """A winner must beat the start on both splits and pass the stress tests. Until one does, the start is kept."""

    def __init__(self) -> None:
        self._champion: Candidate | None = None  # it may have left the islands, which rank by train error
        self._failures: dict[int, str] = {}
        self._tested: dict[int, str | None] = {}
        self._stress: Stress | None = None

    def on_train_batch_end(self, trainer: Trainer, search: Any, *args: Any) -> None:
        """Puts the best filter so far in every checkpoint. Failed members leave the islands only at the cycle's end."""
        search.adopt(self._best_eligible(search)[0], self._failures)

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        champion = self._update_champion(search)
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if last or trainer.global_step == trainer.max_steps:
            self._polish(search, champion)

    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        """Polishes the winner of a run that was stopped before polishing, and is resumed with no budget left."""
        if search.verdict.get("id") and "departures" not in search.verdict:
            search.prepare()
            self._polish(search, self._update_champion(search))

    def _update_champion(self, search: Any) -> Candidate:
        self._champion, failed = self._best_eligible(search)
        for member, failure in failed:
            self._failures[member.id] = failure
            search.population.remove(member, search.start)
        search.adopt(self._champion, self._failures)
        return self._champion

    def _best_eligible(self, search: Any) -> tuple[Candidate, list[tuple[Candidate, str]]]:
        """The best member that can win, and the members with a lower validation error that fail, with the reasons."""
        champion = self._champion or search.start
        failed: list[tuple[Candidate, str]] = []
        for member in sorted(search.population.members(), key=lambda member: (member.validation_rmse, member.id)):
            if member.validation_rmse >= champion.validation_rmse:
                break
            if member.id not in self._failures and member.train_rmse < search.start.train_rmse:
                if member.id not in self._tested:
                    self._tested[member.id] = self._failure(search, member)
                if (failure := self._tested[member.id]) is None:
                    return member, failed
                failed.append((member, failure))
        return champion, failed

    def _polish(self, search: Any, champion: Candidate) -> None:
        if champion.id == search.start.id:
            return
        polisher = Polisher(search.workers, search.start, lambda candidate: self._failure(search, candidate) is None)
        with contextlib.suppress(Interrupted):  # the cycle is saved first, and then the run stops
            winner, costs = polisher.polish(champion)
            search.adopt(winner, self._failures)
            search.verdict["departures"] = costs

    @torch.inference_mode(False)
    def _failure(self, search: Any, candidate: Candidate) -> str | None:
        evaluator, start = search.evaluator, search.start
        if candidate.validation_rmse >= start.validation_rmse or candidate.train_rmse >= start.train_rmse:
            return "it does not beat the start"

        def test() -> str | None:
            self._stress = self._stress or Stress(evaluator, evaluator.draft(start.source, start.parameters))
            return self._stress.failure(evaluator.draft(candidate.source, candidate.parameters))

        return search.ranks.first(test)

    def state_dict(self) -> dict[str, Any]:
        return {"champion": self._champion and self._champion.to_dict(), "failures": self._failures}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._champion, self._failures = state["champion"] and Candidate.from_dict(state["champion"]), state["failures"]
