"""Screens, fits and scores candidates. It is given the training and validation splits, and no other."""

import ast
import contextlib
import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from evolution.candidate import Candidate
from evolution.stress import RuledOut, Stress
from evolution.syntax.program import excess, floats, size
from ke.engines.base import Values
from ke.engines.choice import EngineName
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitting.fit import Effort, Point, fit, score_test
from ke.filters.fitting.prior import Prior
from ke.filters.fitting.wide import at_best_level, fit_widely
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.smoother import with_smoothed_states
from ke.filters.without_truth import kalman_noise
from ke.language import checks
from ke.language.constants import rounded, with_numbers
from ke.selection.held_out import HeldOut

_PROBE_STEPS, _RUNNERS_KEPT = 1000, 4
_SAMPLE_STEPS = 6000  # what a filter is fitted on if it needs the torch engine on a CPU, which is far slower
_TOLERANCE, _PATIENCE = 2e-4, 2  # a fit ends when two iterations gain less than 0.02%
_HOPE = 4  # a fit is given up if this many times its last two iterations' gain would not reach its goal
_NEAR = 1.002  # times the error to beat; a child beyond it is unlikely to become a parent
_SCREEN_STEPS, _SURE = 25_000, 3  # a new part is fitted if its chi-squared is this far above the mean for a useless one
_SCREEN_TRACKS = 300  # with fewer, that test would miss useful parts
_MOST_MISSES = 6  # of the line search in a fit. More mean a rugged loss, on which further gains are mostly chance
_BRISK, _OVERTIME = 0.003, 4  # one that gains this much in two goes on, for up to this many times its iterations


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def _part_of(dataset: Dataset, steps: int, fewest_tracks: int) -> Dataset:
    """About that many steps, from the starts of tracks that are spread over the split."""
    tracks = dataset.tracks.head(steps // min(len(dataset.tracks), fewest_tracks))
    count = max(fewest_tracks, int((tracks.lengths.cumsum(0) <= steps).sum()))
    part = Dataset(dataset.system, dataset.task, tracks.select(range(0, len(tracks), max(len(tracks) // count, 1))))
    return part if len(part.rows) else dataset


def _is_race_over(losses: list[float], goal: float, iterations: int) -> bool:
    gain = losses[-3] - losses[-1] if len(losses) > 3 else math.inf
    is_behind = math.exp(losses[-1] - _HOPE * gain) > goal
    return is_behind or (len(losses) > iterations and gain < _BRISK)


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

    def estimate(self, dataset: Dataset) -> Tensor:
        return self.runner.estimate(dataset, self.parameters, self.constants)

    def with_covariance(self, dataset: Dataset) -> Values:
        return self.runner.carries(dataset, self.parameters, self.constants, ("x", "P"))


@dataclass(frozen=True, eq=False)
class Finalist:
    """A candidate with the evidence on it."""

    candidate: Candidate
    stress: dict[str, float]  # its RMSE under each kind of stress
    failure: str | None = None  # in a stress test


@dataclass(frozen=True)
class Assessment:
    behaviour: str  # as it was written
    candidate: Candidate | None  # None if that behaviour was known
    fitted_behaviour: str
    failure: str | None = None  # in a stress test


@dataclass(frozen=True)
class Terms:
    """What a child is assessed on."""

    parameters: Parameters
    max_lines: int | None = None
    max_operations: int | None = None
    bound: float = math.inf  # the most error on a few tracks that is let through
    known: frozenset[str] = frozenset()  # behaviours
    rival: float = math.inf  # the fitness that it must be on course to beat
    parsimony: float = 0.0
    # For children that cost nothing to write: work on one is spared once it is unlikely to beat this parent.
    parent: Candidate | None = None


class Evaluator:
    def __init__(
        self,
        held_out: HeldOut,
        memory_size: int,
        engine: EngineName,
        fit_iterations: int,
        noise: Parameters | None = None,
    ) -> None:
        """`noise` is that of `kf`, if the caller has it already."""
        self.held_out, self.train, self.validation = held_out, held_out.train, held_out.validation
        self.memory_size, self.engine, self.fit_iterations = memory_size, engine, fit_iterations
        train = self.train
        self.prior = Prior(kalman_noise(train.system, train.tracks) if noise is None else noise, train)
        self._least_squares = self.prior.least_squares
        # Plenty of data tells the correlations of least squares, which scarce data leaves to a few outliers.
        self.plain_noise = self.prior.centre if held_out.scarce else self._least_squares
        self._runners: dict[str, Runner] = {}
        self.device = train.tracks.states.device
        self.probe = _part_of(train, _PROBE_STEPS * (10 if held_out.scarce else 1), 8)  # a few would miss a burst

    @cached_property
    def stress(self) -> Stress:
        kalman = self.draft(KALMAN_STEP[self.train.task], self._least_squares)
        return Stress(self._with_states(self.validation), kalman.with_covariance)

    @cached_property
    def examples(self) -> Dataset:
        """Train, for what looks at true states and does not score."""
        return self._with_states(self.train)

    def _with_states(self, dataset: Dataset) -> Dataset:
        return with_smoothed_states(dataset, self._least_squares) if dataset.system.by_likelihood else dataset

    def draft(self, source: str, parameters: Parameters) -> Draft:
        runner, parameters = self._runner(source), parameters.to(self.device)
        constants = parameters.Q.new_tensor([number.value for number in runner.numbers])
        return Draft(source, parameters, runner, runner.numbers, constants)

    def _runner(self, source: str) -> Runner:
        """The latest are kept, since the starts and the winner are drafted again and again."""
        runner = self._runners.pop(source, None) or Runner(
            source, self.train, self.memory_size, self.engine, free=self.fit_iterations > 0
        )
        self._runners = dict(list(self._runners.items())[1 - _RUNNERS_KEPT :]) | {source: runner}
        return runner

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runners": {}}  # machine code stays in its process

    @torch.no_grad()
    def rmse(self, draft: Draft, dataset: Dataset) -> float:
        if dataset not in draft.errors:
            draft.errors[dataset] = math.sqrt(
                draft.runner.mean_squared_error(dataset, draft.parameters, draft.constants).item()
            )
        return draft.errors[dataset]

    def rmse_or_infinity(self, draft: Draft, dataset: Dataset) -> float:
        try:
            return self.rmse(draft, dataset)
        except Refused:
            return math.inf

    def started(self, source: str, parameters: Parameters, *others: Parameters) -> Draft:
        """With these parameters, unless others or the plain noise are far better: they may suit another structure.

        On a small real log the plain noise can be decades off, so its level is scanned for this filter.
        """
        draft, plain = self.draft(source, parameters), self.plain_noise
        if not self.fit_iterations:
            return draft
        if self.held_out.scarce:
            plain = at_best_level(draft.runner, self.probe, self.prior, Point(plain, draft.constants)).parameters
        options = [replace(draft, parameters=other.to(self.device), errors={}) for other in (*others, plain)]
        return min(
            [draft, *options], key=lambda each: self.rmse_or_infinity(each, self.probe) * (1 if each is draft else 1.1)
        )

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

    def fitted(
        self, draft: Draft, effort: int = 1, digits: int = 4, goal: float | None = None, wide: bool = False
    ) -> Draft:
        """On train, with its constants rounded and written back. A `wide` fit first scans the levels of its noise.

        With an RMSE as its `goal`, the fit races: it ends as soon as that is out of reach, and runs on while it gains.
        """
        if not self.fit_iterations:
            return draft
        iterations, data = self.fit_iterations * effort, self.train

        def ends(losses: list[float], passes: int) -> bool:
            is_rugged = passes - len(losses) > _MOST_MISSES
            return is_rugged or bool(goal and _is_race_over(losses, goal, iterations))

        limits = Effort(iterations * (_OVERTIME if goal else 1), _TOLERANCE / max(effort, 1) ** 2, _PATIENCE * effort)
        if self.device.type == "cpu" and draft.runner.name == "torch" != self.engine:
            data = _part_of(draft.runner.to_fit_on(data), _SAMPLE_STEPS, 32)
        try:
            parameters, constants = (
                fit_widely(draft.runner, data, self.prior, limits, [draft.parameters], ends)
                if wide
                else fit(draft.runner, data, Point(draft.parameters, draft.constants), limits, self.prior, ends)
            )
        except RuntimeError:  # torch has no derivative of some decompositions, so it is scored as written
            return draft
        values = [
            rounded(value, digits, most) for value, most in zip(constants.tolist(), draft.runner.ceilings, strict=True)
        ]
        source = with_numbers(draft.source, draft.numbers, values) if draft.numbers else draft.source
        return Draft(source, parameters, draft.runner, [], constants.new_tensor(values))

    def score(self, draft: Draft) -> Candidate:
        errors = self.rmse(draft, self.train), self.rmse(draft, self.validation)
        scored = Candidate(draft.source, draft.parameters.to("cpu"), *errors, size(draft.source))
        return replace(scored, probe_rmse=self.rmse(draft, self.probe))

    def finalist(self, draft: Draft) -> Finalist:
        return Finalist(self.score(draft), *self.stressed(draft))

    def stressed(self, draft: Draft) -> tuple[dict[str, float], str | None]:
        try:
            return self.stress.errors(draft.with_covariance), None
        except RuledOut as failure:
            return {}, str(failure)

    def examined(self, candidate: Candidate) -> Finalist:
        return Finalist(candidate, *self.stressed(self.draft(candidate.source, candidate.parameters)))

    def _is_idle(self, draft: Draft, parent: Candidate) -> bool:
        """Most new parts are useless. With plenty of tracks, one pass over some of them tells that without a fit."""
        if not (self._can_screen and math.isclose(self.rmse(draft, self.probe), parent.probe_rmse or 0)):
            return False
        inherited = {number.value for number in floats(checks.parse(parent.source))} - {0.0, 1.0}
        new = draft.constants.new_tensor([number.value not in inherited for number in draft.numbers]).bool()
        statistic = score_test(draft.runner, self._sample, draft.parameters, draft.constants, new)
        return statistic is not None and statistic < _SURE + int(new.sum())

    @property
    def _can_screen(self) -> bool:
        return not self.held_out.scarce and len(self.train.tracks) >= _SCREEN_TRACKS

    @cached_property
    def _sample(self) -> Dataset:
        return _part_of(self.train, _SCREEN_STEPS, _SCREEN_TRACKS)

    def assess(self, source: str, terms: Terms) -> Assessment:
        """All stages for a child."""
        if reason := excess(source, terms.max_lines, terms.max_operations):
            raise Refused(reason)
        draft = self.started(source, terms.parameters)
        if self.rmse(draft, self.probe) > terms.bound:
            raise Hopeless("its error on a few tracks is far above the start's")
        if terms.parent and self._is_idle(draft, terms.parent):
            raise Hopeless("it starts out as its parent, and its new constants have no clear slope")
        written = self.behaviour(draft)
        if written in terms.known:
            return Assessment(written, None, written)
        goal = terms.rival / (1 + terms.parsimony * size(source))
        fitted = self.fitted(draft, goal=goal)
        if self.train.system.floating and not math.isclose(
            self.rmse(fitted, self.probe), self.rmse(fitted, self.probe.elsewhere), rel_tol=1e-4
        ):
            raise Refused("it depends on where the origin is, which is arbitrary here: use differences of positions")
        failure = (
            self.stressed(fitted)[1] if terms.parent is None or self.rmse(fitted, self.train) < goal * _NEAR else None
        )
        # A fit may undo a guard that train never needs. With a constant at zero, what was written is only its parent.
        if failure and fitted is not draft and draft.constants.all() and not self.stressed(draft)[1]:
            fitted, failure = draft, None
        return Assessment(written, self.score(fitted), self.behaviour(fitted), failure)
