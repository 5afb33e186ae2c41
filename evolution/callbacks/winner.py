"""Keeps the module at the filter that it would recommend so far, and polishes that after the last cycle."""

import contextlib
from typing import Any

import torch
from lightning import Callback, Trainer

from evolution.budget import is_last_cycle
from evolution.candidate import Candidate
from evolution.evaluator import Evaluator, Finalist
from evolution.polish import Polisher
from ke.filters.held_out import front_of, simplest
from ke.training.interrupts import Interrupted
from ke.training.progress import shows_progress

_EXAMINED = 4  # candidates after each iteration, since cross-validation costs several fits


class WinnerSelection(Callback):
    """Of the candidates that clearly beat every plain filter, the winner is the simplest that none clearly beats."""

    def __init__(self) -> None:
        self._finalists: list[Finalist] = []  # smallest first; they may have left the islands
        self._runner_up: Finalist | None = None  # the best of those that do not qualify
        self._examined: set[int] = set()
        self._waiting: list[Candidate] = []  # picked to be examined, when the run was stopped

    def on_train_batch_end(self, trainer: Trainer, search: Any, *args: Any) -> None:
        """Puts the best filter so far in every checkpoint."""
        with contextlib.suppress(Interrupted):  # the iteration is saved first, and then the run stops
            self._examine(search)
            self._pick(search)
            self._examine(search)
        search.adopt(self._winner(search), self._runner_up)

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        if is_last_cycle(trainer):
            self._polish(search)

    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        """Polishes the winner of a run that was stopped before polishing, and is resumed with no budget left."""
        if "departures" not in search.verdict and (search.verdict.get("id") or self._waiting):
            search.prepare()
            self._polish(search)

    def _pick(self, search: Any) -> None:
        """The most promising members that are new."""
        held_out, winner = search.held_out, self._winner(search)
        steps = len(held_out.train.rows), len(held_out.validation.rows)

        def error(member: Candidate) -> float:
            return steps[0] * member.train_rmse**2 + steps[1] * member.validation_rmse**2

        rival = winner.candidate if winner else search.start
        members = [member for member in search.population.members() if member.id and member.id not in self._examined]
        members = [m for m in members if error(m) < error(rival) * (1.02 if m.size < rival.size else 1)]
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
            elif search.plain.is_beaten_by(outcome.charged(search.population.charge, search.held_out)):
                self._finalists.append(outcome)
            elif self._runner_up is None or outcome.errors.sum() < self._runner_up.errors.sum():
                self._runner_up = outcome
        ordered = sorted(self._finalists, key=lambda finalist: (finalist.candidate.size, finalist.errors.sum()))
        self._finalists = [ordered[i] for i in front_of([finalist.errors.sum() for finalist in ordered])]

    def _winner(self, search: Any) -> Finalist | None:
        errors = [finalist.charged(search.population.charge, search.held_out) for finalist in self._finalists]
        return self._finalists[simplest(errors, search.held_out.is_worth_more)] if errors else None

    def _polish(self, search: Any) -> None:
        shown = search.workers.shown("polishing the winner", shows_progress(search.trainer))
        with shown, contextlib.suppress(Interrupted):  # the cycle is saved first, and then the run stops
            self._examine(search)
            best = self._winner(search)
            polisher = Polisher(search.workers, search.start, search.plain, search.population.charge)
            winner, costs = polisher.polish(best) if best else (None, [])
            search.adopt(winner, self._runner_up)
            search.verdict |= {"departures": costs} if winner else {}

    def state_dict(self) -> dict[str, Any]:
        def saved(finalist: Finalist) -> list:
            return [finalist.candidate.to_dict(), torch.tensor(finalist.errors), finalist.stress]

        return {
            "finalists": list(map(saved, self._finalists)),
            "runner_up": self._runner_up and saved(self._runner_up),
            "examined": sorted(self._examined),
            "waiting": [member.to_dict() for member in self._waiting],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def loaded(candidate: dict[str, Any], errors: torch.Tensor, stress: dict[str, float]) -> Finalist:
            return Finalist(Candidate.from_dict(candidate), errors.numpy(), stress)

        self._finalists = [loaded(*saved) for saved in state.get("finalists", [])]
        self._runner_up = loaded(*state["runner_up"]) if state.get("runner_up") else None
        self._examined = set(state.get("examined", []))
        earlier = [state["champion"]] if state.get("champion") else []  # the winner so far, before format 3
        self._waiting = [Candidate.from_dict(saved) for saved in state.get("waiting", earlier) if saved["id"]]
