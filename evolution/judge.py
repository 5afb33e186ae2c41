"""Sets discovered filters beside the rows that need no search, so that one rule chooses among them all."""

import math
from collections.abc import Mapping, Sequence

from evolution.candidate import Candidate
from evolution.evaluator import Finalist
from ke.selection.choice import best_row, choose
from ke.selection.held_out import Errors, HeldOut


class Judge:
    """A search has chosen its filters' parts on all of train, so no fold is new to them, and only validation is.

    A discovered filter is therefore expected to gain what it gains on validation over the row that is best there, less
    a charge for each operation that it adds. With scarce data, the folds say how much to expect of that row.
    """

    def __init__(self, rows: Mapping[str, Errors], sizes: Mapping[str, int], held_out: HeldOut, charge: float) -> None:
        self.row, self._held_out, self._charge = best_row(rows, held_out), held_out, charge
        rival = min(rows, key=lambda name: (math.isinf(rows[name].held_out), rows[name].validation))
        self._chosen, self._rival, self._rival_size = rows[self.row], rows[rival], sizes[rival]

    def expected(self, candidate: Candidate) -> float:
        """Its expected held-out error. Infinite if it loses on train, which may hold outages that validation lacks."""
        if candidate.train_rmse >= self._chosen.train:
            return math.inf
        error = candidate.validation_rmse * (1 + self._charge * max(candidate.size - self._rival_size, 0))
        return error * self._rival.held_out / self._rival.validation if 0 < self._rival.validation < math.inf else error

    def winner(self, finalists: Sequence[Finalist]) -> Finalist | None:
        """Of those that the best row does not tie with or beat. None if that row is to be shipped."""
        by_size = sorted(finalists, key=lambda finalist: (finalist.candidate.size, finalist.candidate.validation_rmse))
        errors = {finalist: self.expected(finalist.candidate) for finalist in by_size if not finalist.failure}
        row, tie = self._chosen.held_out, self._held_out.tie
        ahead = {finalist: error for finalist, error in errors.items() if choose({None: row, finalist: error}, tie)}
        return choose(ahead, tie) if ahead else None

    def pooled(self, candidate: Candidate) -> float:
        """Its RMSE on train and validation together."""
        train, validation = len(self._held_out.train.rows), len(self._held_out.validation.rows)
        total = train * candidate.train_rmse**2 + validation * candidate.validation_rmse**2
        return math.sqrt(total / (train + validation))

    def prefers(self, simpler: Candidate, whole: Candidate) -> bool:
        """Whether what the simpler one lacks does not pay.

        A small validation split may have no case for a part that the log needs, so with scarce data train counts too.
        """
        errors = {
            option: (self.pooled(option) if self._held_out.scarce else option.validation_rmse)
            * (1 + self._charge * option.size)
            for option in (simpler, whole)
        }
        return choose(errors, self._held_out.tie) is simpler
