"""Chooses the winner on validation after each cycle, and polishes it after the last."""

from typing import Any

import torch
from lightning import Callback, Trainer

from evolution.candidate import Candidate
from evolution.polish import Polisher
from evolution.stress import Stress


class WinnerSelection(Callback):
    """A winner beats the start on both splits and survives the stress tracks. Until one does, the start stands."""

    def __init__(self) -> None:
        self._champion: Candidate | None = None  # it may have left the islands, where train error decides
        self._failures: dict[int, str] = {}
        self._stress: Stress | None = None

    def on_validation_start(self, trainer: Trainer, search: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._choose(search)

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        champion = self._choose(search)
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if (last or trainer.global_step == trainer.max_steps) and champion.id != search.start.id:
            winner, costs = Polisher(
                search.workers, search.start, lambda candidate: self._failure(search, candidate) is None
            ).polish(champion)
            search.adopt(winner)
            search.verdict["departures"] = costs
        search.verdict |= {"asked": search.proposer.name, "failed_stress": dict(self._failures)}

    @torch.inference_mode(False)
    def _choose(self, search: Any) -> Candidate:
        champion = self._champion or search.start
        for member in sorted(search.population.members(), key=lambda member: (member.validation_rmse, member.id)):
            if member.validation_rmse >= champion.validation_rmse:
                break
            if member.id not in self._failures and member.train_rmse < search.start.train_rmse:
                failure = self._failure(search, member)
                if failure is None:
                    champion = member
                    break
                self._failures[member.id] = failure
                search.population.remove(member, search.start)
        self._champion = champion
        search.adopt(champion)
        return champion

    def _failure(self, search: Any, candidate: Candidate) -> str | None:
        judge, start = search.judge, search.start
        if candidate.validation_rmse >= start.validation_rmse or candidate.train_rmse >= start.train_rmse:
            return "it does not beat the start"
        self._stress = self._stress or Stress(judge, judge.draft(start.source, start.noise))
        return self._stress.failure(judge.draft(candidate.source, candidate.noise))

    def state_dict(self) -> dict[str, Any]:
        return {"champion": self._champion and self._champion.to_dict(), "failures": self._failures}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._champion, self._failures = state["champion"] and Candidate.from_dict(state["champion"]), state["failures"]
