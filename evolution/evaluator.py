"""Screens, fits and scores candidates. It is given the training and validation splits, and no other."""

import ast
import bisect
import contextlib
import hashlib
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from evolution.candidate import Candidate
from evolution.syntax.program import line_count, size
from ke.engines.choice import EngineName
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitting.fit import fit
from ke.filters.noise import least_squares, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.language.constants import rounded, with_numbers

_MOST_STEPS = 100_000
_PROBE_STEPS = 1000
_SAMPLE_STEPS = 6000  # what a filter is fitted on if it needs the torch engine on a CPU, which is 50 times slower
_TOLERANCE, _PATIENCE = 2e-4, 2  # a fit ends when two iterations gain less than 0.02%


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def bounded(train: Dataset) -> Dataset:
    """A fixed sample of a large split: entire tracks, or the starts of 32 if they are long."""
    tracks = train.tracks
    if len(tracks.states) <= _MOST_STEPS:
        return train
    order = torch.randperm(len(tracks), generator=torch.Generator().manual_seed(0))
    count = max(int((tracks.lengths[order].cumsum(0) <= _MOST_STEPS).sum()), 32)
    tracks = tracks.select(sorted(order[:count].tolist()))
    longest = bisect.bisect(range(_MOST_STEPS), _MOST_STEPS, key=lambda n: int(tracks.lengths.clamp(max=n + 1).sum()))
    sample = Dataset(train.system, train.task, tracks.head(longest))
    return sample if len(sample.rows) >= _PROBE_STEPS else train  # the truth may be sparse


def _part_of(dataset: Dataset, steps: int, fewest_tracks: int) -> Dataset:
    """About that many steps, from the starts of tracks that are spread over the split."""
    tracks = dataset.tracks.head(steps // min(len(dataset.tracks), fewest_tracks))
    count = max(fewest_tracks, int((tracks.lengths.cumsum(0) <= steps).sum()))
    part = Dataset(dataset.system, dataset.task, tracks.select(range(0, len(tracks), max(len(tracks) // count, 1))))
    return part if len(part.rows) else dataset


class Hopeless(Refused):
    """Too far behind on a few tracks to be worth fitting."""


@dataclass(frozen=True, eq=False)
class Draft:
    """A source that runs, before fitting."""

    source: str
    parameters: Parameters
    runner: Runner
    numbers: list[ast.Constant]
    constants: Tensor
    errors: dict[Dataset, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Assessment:
    behaviour: str  # as it was written
    candidate: Candidate | None  # None if that behaviour was known
    fitted_behaviour: str


class Evaluator:
    def __init__(
        self, train: Dataset, validation: Dataset, memory_size: int, engine: EngineName, fit_iterations: int
    ) -> None:
        self.train, self.validation = train, validation
        self.memory_size, self.engine, self.fit_iterations = memory_size, engine, fit_iterations
        self.least_squares = positive_definite(least_squares(train.system, train.tracks), train.system)
        self.device = train.tracks.states.device
        self.probe, self._sample = _part_of(train, _PROBE_STEPS, 8), _part_of(train, _SAMPLE_STEPS, 32)

    def draft(self, source: str, parameters: Parameters) -> Draft:
        runner = Runner(source, self.train, self.memory_size, self.engine, free=self.fit_iterations > 0)
        parameters = parameters.to(self.device)
        constants = parameters.Q.new_tensor([number.value for number in runner.numbers])
        return Draft(source, parameters, runner, runner.numbers, constants)

    @torch.no_grad()
    def rmse(self, draft: Draft, dataset: Dataset) -> float:
        if dataset not in draft.errors:
            draft.errors[dataset] = math.sqrt(
                draft.runner.mean_squared_error(dataset, draft.parameters, draft.constants).item()
            )
        return draft.errors[dataset]

    def started(self, source: str, parameters: Parameters, others: list[Parameters]) -> Draft:
        """With these parameters, unless others are clearly better: what suits one structure may not suit the next."""
        draft = self.draft(source, parameters)
        options = [
            replace(draft, parameters=other.to(self.device), errors={}) for other in others if self.fit_iterations
        ]

        def error(option: Draft) -> float:
            try:
                return self.rmse(option, self.probe) * (1 if option is draft else 1.1)
            except Refused:
                return math.inf

        return min([draft, *options], key=error)

    def behaviour(self, draft: Draft) -> str:
        """A digest that two sources share if they have the same error, and the same gradient in their constants."""
        slopes: list[float] = []
        if len(draft.constants):
            constants = draft.constants.clone().requires_grad_()
            with torch.enable_grad():
                error = draft.runner.mean_squared_error(self.probe, draft.parameters, constants)
            with contextlib.suppress(RuntimeError):  # torch has no derivative of some decompositions
                slopes = (torch.autograd.grad(error, constants)[0] / error.detach()).abs().tolist()
        telling = sorted(f"{slope:.4e}" for slope in slopes if slope > 1e-9)
        return digest(f"{self.rmse(draft, self.train):.9e} {telling}")

    def fitted(self, draft: Draft, effort: int = 1, digits: int = 4) -> Draft:
        """With its constants rounded and written back."""
        if not self.fit_iterations:
            return draft
        settings = self.fit_iterations * effort, _TOLERANCE / max(effort, 1) ** 2, _PATIENCE * effort
        slow = self.device.type == "cpu" and draft.runner.name == "torch" != self.engine
        try:
            parameters, constants = fit(
                draft.runner, self._sample if slow else self.train, draft.parameters, draft.constants, *settings
            )
        except RuntimeError:  # torch has no derivative of some decompositions, so it is scored as written
            return draft
        values = [rounded(value, digits) for value in constants.tolist()]
        source = with_numbers(draft.source, draft.numbers, values)
        return Draft(source, parameters, draft.runner, [], constants.new_tensor(values))

    def score(self, draft: Draft) -> Candidate:
        errors = self.rmse(draft, self.train), self.rmse(draft, self.validation)
        return Candidate(draft.source, draft.parameters.to("cpu"), *errors, size(draft.source))

    def rewritten(self, source: str, parameters: Parameters, effort: int, digits: int) -> Candidate:
        """Fitted, and scored from the text that this leaves. With no effort its constants are only rounded."""
        fitted = self.fitted(self.draft(source, parameters), effort, digits)
        return self.score(self.draft(fitted.source, fitted.parameters))

    def assess(
        self, source: str, parameters: Parameters, max_lines: int | None, bound: float, known: set[str]
    ) -> Assessment:
        """All stages for a child. `bound` is the most error on a few tracks that is let through."""
        if max_lines and line_count(source) > max_lines:
            raise Refused(f"the source is longer than {max_lines} lines")
        draft = self.started(source, parameters, [self.least_squares])
        if self.rmse(draft, self.probe) > bound:
            raise Hopeless("its error on a few tracks is far above the start's")
        written = self.behaviour(draft)
        if written in known:
            return Assessment(written, None, written)
        fitted = self.fitted(draft)
        if self.train.system.floating and not math.isclose(
            self.rmse(fitted, self.probe), self.rmse(fitted, self.probe.elsewhere), rel_tol=1e-4
        ):
            raise Refused("it depends on where the origin is, which is arbitrary here: use differences of positions")
        return Assessment(written, self.score(fitted), self.behaviour(fitted))
