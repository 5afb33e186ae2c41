"""A filter on entire datasets: the protocol traced for what the data needs, and scanned by an engine."""

import ast
from collections.abc import Sequence

import torch
from torch import Tensor

from ke.engines.base import Engine, Recurrence, Values, moved
from ke.engines.batched import Batched
from ke.engines.choice import EngineName, engine_for, placed
from ke.filters.contract import MEMORY_SIZE, with_enough_memory
from ke.filters.dataset import Dataset
from ke.filters.kalman import CHANNEL_BY_CHANNEL, KALMAN_STEP, MANY_CHANNELS
from ke.filters.model import MEASURED
from ke.filters.parameters import Parameters, Second, second_size
from ke.filters.system import System
from ke.filters.tracing import CARRY, USUAL, Conditions, FilterSource, shared_graph, trace_protocol
from ke.language import checks
from ke.language.ceilings import ceilings
from ke.language.constants import tunable_numbers, with_most_free
from ke.language.graph import Graph, Shape


class Runner:
    """It raises Refused at once for a source that is outside the language, and later if it fails on any track.

    It is made for one dataset, and runs any other of the same problem. With `free`, the filter's floats are
    `constants` that can be fitted. With `second`, it keeps the covariance that a calibrated filter gives out. Its
    `memory_size` is the one that it was given, or more if the source needs that. Results lie on the device of the data.
    """

    def __init__(
        self,
        source: str,
        dataset: Dataset,
        memory_size: int = MEMORY_SIZE,
        engine: EngineName = "auto",
        free: bool = False,
        second: bool = False,
    ) -> None:
        self._system, self._task, self.memory_size = dataset.system, dataset.task, memory_size
        self._asked = engine
        if by_channel := source == KALMAN_STEP[self._task] and _has_many_channels(self._system):
            source = CHANNEL_BY_CHANNEL[self._task]

        def traceable(size: int, numbers: Sequence[ast.Constant]) -> FilterSource:
            return FilterSource(source, size, numbers, second, fills_in=not by_channel)

        def step_with(numbers: Sequence[ast.Constant]) -> Graph:
            step, self.memory_size = with_enough_memory(
                lambda size: self.step_graph(dataset.conditions, traceable(size, numbers)), self.memory_size
            )
            return step

        tree = checks.parse(source)
        step, self.numbers = with_most_free(step_with, tunable_numbers(tree)) if free else (step_with([]), [])
        self.ceilings, self.work = ceilings(tree, self.numbers), step.work
        self._source = traceable(self.memory_size, self.numbers)
        self._own_size = step.output_shapes["memory"][0] - second_size(self._system.n) * second
        self._engines = {dataset.conditions: self._engine(step, dataset.conditions)}
        self.name = self._placed(dataset).name

    def engine(self, conditions: Conditions) -> Engine:
        """One that handles gaps serves data without them too, which saves compiling again."""
        for option in (conditions, *[conditions._replace(seen="all or none")] * (conditions.seen == "all")):
            if option in self._engines:
                return self._engines[option]
        return self._engines.setdefault(conditions, self._engine(self.step_graph(conditions, self._source), conditions))

    def to_fit_on(self, dataset: Dataset) -> Dataset:
        """The torch engine's time goes by the longest track, so for the many passes of a fit it gets them in pieces."""
        return dataset.in_pieces if self.name == "torch" else dataset

    def mean_squared_error(self, dataset: Dataset, parameters: Parameters, constants: Tensor | None = None) -> Tensor:
        """Differentiable in the parameters and the constants. Without truth, the squared score stands in for it."""
        total = self._placed(dataset).total_loss(dataset.sequences, _values(dataset, parameters, constants))
        return (
            dataset.level(total / len(dataset.rows)) ** 2 if self._system.by_likelihood else total / len(dataset.rows)
        )

    def losses(self, dataset: Dataset, parameters: Parameters, constants: Tensor | None = None) -> Tensor:
        """At each scored row: the squared error, or without truth the log of the score."""
        if not self._system.by_likelihood:
            return dataset.squared_errors(self.estimate(dataset, parameters, constants))
        return at_scored_rows("surprise", dataset, parameters, self.carries(dataset, parameters, constants, "xP"))[0]

    def by_track(
        self, dataset: Dataset, parameters: Parameters, constants: Tensor | None = None
    ) -> tuple[Tensor, Tensor] | None:
        """Each track's sum of squared errors, and its gradient in the parameters and constants as one vector."""
        found = self._placed(dataset).by_sequence(dataset.sequences, _values(dataset, parameters, constants))
        if not (found and self._system.by_likelihood):
            return found
        # The squared score, shared among the tracks by their rows, has the same gradient in all.
        square = dataset.level(found[0].sum() / len(dataset.rows)) ** 2
        rows = dataset.tracks.track_of_row[dataset.rows].bincount(minlength=len(found[0]))
        return square * rows.to(square.device), 2 * square * found[1]

    @torch.no_grad()
    def carries(
        self, dataset: Dataset, parameters: Parameters, constants: Tensor | None, names: Sequence[str], **more: Tensor
    ) -> Values:
        """These parts of the carry at every row. `more` is the calibration, if it keeps a second covariance."""
        values = _values(dataset, parameters, constants, **more, C=more.get("C_first", parameters.P0))
        return self._placed(dataset).scan(dataset.sequences, values, names)

    @torch.no_grad()
    def given_out(
        self,
        dataset: Dataset,
        parameters: Parameters,
        constants: Tensor | None = None,
        names: Sequence[str] = ("x",),
        calibration: Values | None = None,
    ) -> Values:
        """x, and P if it is named, at every row."""
        graph, device = self._shared("given_out").only(*names), dataset.sequences.device
        calibration = moved(calibration or {"calibration": parameters.Q.new_ones(self._system.n)}, device)
        needed = [name for name in CARRY if name in graph.inputs]
        return Batched(graph, calibration, device).on_rows(
            self.carries(dataset, parameters, constants, needed, **calibration)
        )

    def estimate(self, dataset: Dataset, parameters: Parameters, constants: Tensor | None = None) -> Tensor:
        """(steps, n)."""
        return self.given_out(dataset, parameters, constants)["x"]

    def step_graph(self, conditions: Conditions, source: FilterSource) -> Graph:
        return trace_protocol("step", self._system, self._task, conditions, source)

    def _placed(self, dataset: Dataset) -> Engine:
        return placed(self.engine(dataset.conditions), self._asked, dataset.sequences)

    def _shared(self, function: str, conditions: Conditions = USUAL) -> Graph:
        return shared_graph(function, self._system, self._task, conditions, self._own_size, self._source.second)

    def _engine(self, step: Graph, conditions: Conditions) -> Engine:
        system, start = self._system, self._shared("start", conditions._replace(seen="all"))
        n, m = system.n, system.m
        shapes: dict[str, Shape] = {
            "Q": (n, n),
            "R": (m, m),
            "P0": (n, n),
            "model": (len(system.traced_model.numbers),),
        }
        if self._source.second:
            shapes |= {"calibration": (n,), "C": (n, n), **Second.shapes(n, m)}
        loss = shared_graph("surprise", system, self._task) if system.by_likelihood else shared_graph("loss", system)
        recurrence = Recurrence(start, step, loss, shapes | {"constants": (len(self.numbers),)})
        return engine_for(recurrence, self._asked)


@torch.no_grad()
def at_scored_rows(function: str, dataset: Dataset, parameters: Parameters, carries: Values) -> list[Tensor]:
    """The results of a function of the protocol that takes x and P."""
    graph, device = shared_graph(function, dataset.system, dataset.task), carries["x"].device
    columns = {name: values[dataset.rows] for name, values in (dataset.sequences.columns | carries).items()}
    return list(Batched(graph, parameters.to(device)._asdict(), device).on_rows(columns).values())


def _has_many_channels(system: System) -> bool:
    """A sensor that takes its geometry from the measurement needs the missing channels filled in, so it is left out."""
    sensor = system.traced_model.graphs.get(MEASURED)
    return system.m >= MANY_CHANNELS and not (sensor and "z" in sensor.inputs)


def _values(dataset: Dataset, parameters: Parameters, constants: Tensor | None, **more: Tensor) -> Values:
    values = parameters._asdict() | {"constants": parameters.model[:0] if constants is None else constants}
    return moved(values | more, dataset.sequences.device)
