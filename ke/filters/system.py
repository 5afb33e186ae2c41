"""What a filter is told about a problem: how the state moves and how it is measured."""

import ast
from dataclasses import InitVar, dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ke.engines.batched import Batched
from ke.filters.model import DOPPLER, Model, traced_model
from ke.filters.protocol import couplings, transition
from ke.filters.tracing import Conditions, shared_graph
from ke.filters.tracks import Tracks
from ke.language.parsing import syntax_tree

Task = Literal["se", "nsp"]
Scoring = Literal["truth", "likelihood", "both"]
Matrix = tuple[tuple[float, ...], ...]


def as_matrix(array: np.ndarray) -> Matrix:
    return tuple(tuple(row) for row in np.asarray(array, dtype=float).tolist())


@dataclass(frozen=True)
class System:
    """x' = F x and z = H x, unless a `model` has functions for them. Plain values only, for a checkpoint to hold.

    Where the model has a function, F or H holds the entries of its Jacobian that are constant, and zeros elsewhere.
    """

    F: Matrix
    H: Matrix
    position: tuple[int, ...]  # the components of the state that are scored
    doppler: InitVar[bool] = False  # short for `model=DOPPLER`
    dt: float = field(default=1.0, compare=False)  # the time that F covers, in the unit of `Tracks.dt`
    floating: tuple[int, ...] = field(default=(), compare=False)  # components whose origin a filter must not depend on
    # What the data needs of a filter's graph. Each makes it slower, so they are only on where `facing` finds cause.
    timed: bool = field(default=False, compare=False)  # F and Q follow each row's dt
    partial: bool = field(default=False, compare=False)  # a measurement that lacks some channels is used, not dropped
    model: str = ""  # source that defines any of `motion`, `sensor` and `start`
    inputs: tuple[str, ...] = ()  # the names of the components of u
    # Empty unless there are angles: the length of a turn for each component, or 0 for one that is no angle.
    state_periods: tuple[float, ...] = ()
    measurement_periods: tuple[float, ...] = ()
    input_periods: tuple[float, ...] = field(default=(), compare=False)
    state_centres: tuple[float, ...] = field(default=(), compare=False)  # the middle of the range that is given out
    example: tuple[float, ...] = field(default=(), compare=False)  # z and u of a row that the model accepts
    # The places of the latitude and the longitude in z and x, where users have degrees and `Tracks` have metres.
    geodetic: tuple[int, ...] = ()
    # What filters are fitted and scored by, and the variance that the likelihood adds to each channel.
    scoring: Scoring = field(default="truth", compare=False)
    resolution: tuple[float, ...] = field(default=(), compare=False)
    horizon: int = field(default=1, compare=False)  # the likelihood also takes the measurement that is this many ahead

    def __post_init__(self, doppler: bool) -> None:
        for name in ("F", "H"):  # tuples, since traced graphs are looked up by them
            object.__setattr__(self, name, tuple(map(tuple, getattr(self, name))))
        object.__setattr__(self, "position", tuple(self.position))
        object.__setattr__(self, "model", self.model or (DOPPLER if doppler else ""))
        object.__setattr__(self, "doppler", self.model == DOPPLER)  # users' templates and proposers may read it
        if self.state_periods and not self.state_centres:
            object.__setattr__(self, "state_centres", (0.0,) * len(self.state_periods))

    @classmethod
    def constant_velocity(cls, dimensions: int, dt: float = 1.0, doppler: bool = False) -> "System":
        """Positions followed by velocities. The sensor reads the position and, with `doppler`, the radial speed."""
        F = np.eye(2 * dimensions) + dt * np.eye(2 * dimensions, k=dimensions)
        H = np.vstack([np.eye(dimensions, 2 * dimensions), np.zeros((int(doppler), 2 * dimensions))])
        return cls(as_matrix(F), as_matrix(H), tuple(range(dimensions)), doppler, dt)

    @property
    def n(self) -> int:
        return len(self.F)

    @property
    def m(self) -> int:
        return len(self.H)

    @property
    def k(self) -> int:
        return len(self.inputs)

    @property
    def by_likelihood(self) -> bool:
        return self.scoring != "truth"

    @property
    def measure(self) -> str:
        """What a filter's error is called."""
        return "score" if self.by_likelihood else "RMSE"

    @property
    def traced_model(self) -> Model:
        return traced_model(self.model, self.n, self.m, self.k)

    @property
    def has_own_model(self) -> bool:
        """Whether its model is a user's, and not one of the paper's benchmarks."""
        return self.model not in ("", DOPPLER)

    @property
    def model_meaning(self) -> str:
        """The same for models that differ in their comments and layout only."""
        return ast.unparse(syntax_tree(self.model))

    def defines(self, function: str) -> bool:
        """Whether the model has that function."""
        return function in self.traced_model.graphs

    @property
    def pinv_H(self) -> np.ndarray:
        """For a start that the model leaves out. A channel whose row of H is not constant reads its own component."""
        H = np.array(self.H, float)
        return np.linalg.pinv(np.where(H.any(axis=1, keepdims=True) | (not self.model), H, np.eye(self.m, self.n)))

    @property
    def kinematic(self) -> bool:
        """Whether the motion is known for any dt: it is the model's, or F is a polynomial in time."""
        return self.defines("motion") or len(couplings(np.array(self.F))) < self.n

    def facing(self, *data: Tracks) -> "System":
        """Set up for these tracks."""
        uneven = any(tracks.dt is not None and bool((tracks.dt != self.dt).any()) for tracks in data)
        partial = any(tracks.has_partial_measurements for tracks in data)
        return replace(self, timed=uneven and self.kinematic, partial=partial)

    def difference(self, other: "System", any_dt: bool = False) -> str | None:
        """Why a filter for one cannot run on the other."""
        if self.model_meaning != other.model_meaning:
            return "the model differs"
        if self.k != other.k:
            return "the inputs differ"
        if (self.state_periods, self.measurement_periods) != (other.state_periods, other.measurement_periods):
            return "the angles differ"
        if bool(self.geodetic) != bool(other.geodetic):
            return "only one of them has latitude and longitude in metres, which the key `geodetic` sets"
        same = (self.n, self.H, self.position) == (other.n, other.H, other.position)
        if same and self.F != other.F:
            F = transition(np.array(self.F), other.dt / self.dt)
            same = any_dt and self.kinematic and (self.defines("motion") or np.allclose(F, other.F, rtol=1e-9, atol=0))
        return None if same else "F or H differs"

    def derivatives(self) -> list[tuple[int, ...]]:
        """The position's components, then those that move them through F, then those that move these, and so on."""
        chain, F = [tuple(self.position)], np.array(self.F)
        while True:
            unused = [j for j in range(self.n) if not any(j in block for block in chain)]
            movers = tuple(next((j for j in unused if F[i, j]), -1) for i in chain[-1])
            if -1 in movers or len(set(movers)) < len(movers):
                return chain
            chain.append(movers)

    def moved(self, states: Tensor, steps: Tensor | None = None, inputs: Tensor | None = None) -> Tensor:
        """f(x) for states (..., n), each moved by one step or by its own number of them (...)."""
        return self.evaluate("moved", x=states, control=inputs, steps=steps)

    def observe(self, states: Tensor, inputs: Tensor | None = None) -> Tensor:
        """h(x): (..., n) -> (..., m)."""
        return self.evaluate("observed", x=states, u=inputs)

    def first_state(self, measurements: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The state that a track would start in: (..., m) -> (..., n)."""
        return self.evaluate("first_state", z=measurements, u=inputs)

    def evaluate(self, function: str, model: Tensor | None = None, **arguments: Tensor | None) -> Tensor:
        """A function of the protocol on vectors with any leading axes, and by default the model's own constants."""
        given = {name: values for name, values in arguments.items() if values is not None}
        graph = shared_graph(function, self, "se", Conditions(timed="steps" in given))
        vectors = {name: values[..., None] if name == "steps" else values for name, values in given.items()}
        axes = torch.broadcast_shapes(*(values.shape[:-1] for values in vectors.values()))
        like = next(iter(given.values()))
        rows = {
            name: values.to(like).expand(*axes, -1).reshape(axes.numel(), values.shape[-1]).double()
            for name, values in vectors.items()
        }
        rows |= {"steps": rows["steps"][:, 0]} if "steps" in rows else {}
        constants = like.new_tensor(self.traced_model.constants, dtype=torch.float64) if model is None else model
        result = Batched(graph, {"model": constants}, like.device).on_rows(rows, check=False)[function]
        return result.reshape(*axes, *result.shape[1:]).to(like.dtype)
