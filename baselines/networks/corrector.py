"""The LSTM's network, which corrects the latest measurement."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from baselines.networks.base import Network
from baselines.networks.history import History, history
from baselines.networks.inputs import InputFeatures
from baselines.networks.planes import Planes, planes_of
from ke.data.system import System
from ke.filters.dataset import Dataset
from ke.filters.parameters import Parameters

_FURTHEST = 5.0  # steps that a slope is followed into an outage
_LARGEST = 10.0  # times the usual size; more is an outlier, and a few of those would rule the linear fit


class Corrector(Network):
    """Its inputs do not depend on its outputs, so an entire track is one call of PyTorch's fused LSTM.

    The estimate is the state that z would start a track in, plus a least-squares fit on the measurements' last
    differences, plus the network's answer. That answer includes weights for those differences, so that it can undo an
    outlier of any size.
    """

    centre: Tensor
    input_scale: Tensor
    output_scale: Tensor
    linear: Tensor

    def __init__(self, system: System, hidden_size: int, layers: int, rotate: bool) -> None:
        super().__init__()
        n, m = system.n, system.m
        self.system, self.rotate = system, rotate
        # The vectors are three differences, the measurement, the state that it gives, and the direction to that.
        states, measurements = planes_of(system)
        self.input_planes = Planes([(measurements, m)] * 4 + [(states, n)] * 2)
        self.output_planes = Planes([(states, n)])
        self.input_features = InputFeatures(system)
        features = 7 * m + 2 * n + 5 + self.input_features.size
        self.embedding = nn.Linear(features, hidden_size)
        self.lstm = nn.LSTM(features + hidden_size, hidden_size, layers)
        self.head = nn.Linear(hidden_size, n * (3 * m + 1))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        shapes = {"centre": (m + n,), "input_scale": (4 * m + n,), "output_scale": (n,), "linear": (3 * m, n)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def adapt(self, train: Dataset, parameters: Parameters) -> None:
        past = history(train)
        anchors = train.latest_measurements()
        self.input_features.adapt(train.inputs)
        levels = torch.cat([past.latest, anchors], 1)
        # Tracks that surround the origin keep it, since the sensor is often there.
        self.centre = torch.where(levels.mean(0).abs() > levels.std(0), levels.mean(0), 0.0)
        vectors = torch.cat([_differences(train, past), levels - self.centre], 1)
        self.input_scale = self.input_planes.scale(vectors)
        differences = (vectors / self.input_scale)[train.rows, : len(self.linear)].clamp(-_LARGEST, _LARGEST)
        wanted = -train.errors(anchors)
        for i, column in enumerate(wanted.T):
            usual = column.abs() <= _LARGEST * column.abs().nanmedian()  # false where there is no truth
            known = differences[usual]
            self.linear[:, i] = torch.linalg.pinv(known.T @ known, rtol=1e-9) @ known.T @ column[usual]
        self.output_scale = self.output_planes.scale(wanted - differences @ self.linear)

    def inputs(self, dataset: Dataset) -> list[Tensor]:
        past, m = history(dataset), self.system.m
        anchors, differences = dataset.latest_measurements(), _differences(dataset, past)
        levels = torch.cat([past.latest, anchors], 1) - self.centre
        vectors = torch.cat([differences, levels], 1) / self.input_scale
        position = torch.zeros_like(anchors)
        position[:, self.system.position] = vectors[:, 4 * m :][:, self.system.position]
        # Those about time are zero in the usual case, which may be the only one in training.
        scalars = [
            (~past.seen).to(anchors),
            (past.gap * ~past.seen).log1p(),
            (past.gap - 1).asinh() * past.seen,
            (past.until[:, None] - dataset.ahead).asinh(),
            1 / (1 + dataset.tracks.time_of_row.to(anchors)[:, None]),
            (position.norm(dim=1, keepdim=True) + 0.05).log(),
            self.input_features(dataset.inputs),
        ]
        dtype = self.head.weight.dtype
        start = anchors + vectors[:, : 3 * m].clamp(-_LARGEST, _LARGEST) @ self.linear
        return [start, torch.cat([vectors, normalize(position)], 1).to(dtype), torch.cat(scalars, 1).to(dtype)]

    def forward(self, inputs: list[Tensor], angles: Tensor | None = None) -> Tensor:
        start, vectors, scalars = inputs
        angles = angles.to(vectors) if self.rotate and angles is not None else vectors.new_zeros(start.shape[1])
        # The network is told the angle, so that it can still learn what holds in one direction only.
        turn = torch.stack([angles.cos(), angles.sin()], 1).expand(len(start), -1, -1)
        vectors = self.input_planes.turned(vectors, angles)
        features = torch.cat([3 * (vectors / 3).asinh(), scalars, turn], 2)
        hidden = self.lstm(torch.cat([features, nn.functional.silu(self.embedding(features))], 2))[0]
        answer = self.head(hidden).unflatten(2, (self.system.n, -1))
        differences = vectors[..., None, : len(self.linear)]
        correction = answer[..., 0] + (answer[..., 1:] * differences).mean(3)
        return start + self.output_planes.turned(correction, -angles) * self.output_scale


def _differences(dataset: Dataset, past: History) -> Tensor:
    """Each channel's last change, where that slope leads by the wanted time, and what the slope before had missed."""
    slope = (past.change / past.gap.clamp(min=0.25)).gather(0, past.last)
    lead = (past.gap * ~past.seen + past.until[:, None]).clamp(max=_FURTHEST)
    before = slope.roll(1, 0)
    surprise = past.change - before * past.gap.clamp(max=_FURTHEST)
    surprise[dataset.tracks.time_of_row < 2] = 0.0
    return torch.cat([slope, slope * lead, surprise.gather(0, past.last)], 1)
