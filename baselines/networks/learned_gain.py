"""The filter around KalmanNet's layers: predict with F, and apply their gain to the innovation."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from baselines.networks.base import Network
from baselines.networks.fixed_gain import fixed_gain
from baselines.networks.gain import Gain
from baselines.networks.history import history
from baselines.networks.inputs import InputFeatures
from ke.data.system import System
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.model import DOPPLER
from ke.filters.parameters import Parameters


class LearnedGain(Network):
    """The layers see, and answer in, standard deviations of the state and of the innovation.

    They also assume a fixed H. Doppler's turns with the line of sight, so there they work in axes that turn with it.
    """

    first_gain: Tensor
    state_scale: Tensor
    reading_scale: Tensor

    def __init__(self, system: System, input_width: int, gain_width: int, unit_length: bool) -> None:
        super().__init__()
        self.system, self.unit_length = system, unit_length
        self.input_features = InputFeatures(system)
        self.gain = Gain(system.n, system.m, input_width, gain_width, self.input_features.size)
        self.turns = system.model == DOPPLER
        self.register_buffer("first_gain", torch.zeros(system.n, system.m, dtype=torch.float64))
        self.register_buffer("state_scale", torch.ones(system.n, dtype=torch.float64))
        self.register_buffer("reading_scale", torch.ones(system.m, dtype=torch.float64))

    def _H(self) -> Tensor:
        H = self.first_gain.new_tensor(self.system.H)
        if self.turns:
            H[3, 3] = 1.0
        return H

    def adapt(self, train: Dataset, parameters: Parameters) -> None:
        self.input_features.adapt(train.inputs)
        H, steps = self._H(), min(len(train.tracks.states) // len(train.tracks), 100)
        if self.turns:
            parameters = parameters._replace(R=self._turned_measurement_noise(train))
        gain, P = fixed_gain(H.new_tensor(self.system.F), H, parameters.noise, list(self.system.position), steps)
        self.state_scale, self.reading_scale = P.diagonal().sqrt(), (H @ P @ H.T + parameters.R).diagonal().sqrt()
        self.first_gain = (gain * self.reading_scale / self.state_scale[:, None]).contiguous()

    def _turned_measurement_noise(self, train: Dataset) -> Tensor:
        """R in the turning axes. Unlike the least-squares one, it includes the error of taking H from z."""
        measurements, states = train.tracks.observations[None], train.tracks.states[None]
        state_axes, measurement_axes = self._axes(measurements)
        errors = (measurement_axes @ measurements[..., None] - self._H() @ state_axes @ states[..., None])[0, ..., 0]
        return errors.square().nanmean(0).diag()

    def inputs(self, dataset: Dataset) -> list[Tensor]:
        past = history(dataset)
        return [past.latest, past.seen, past.change, past.gap, past.since, past.until, dataset.inputs]

    def forward(self, inputs: list[Tensor], angles: Tensor | None = None) -> Tensor:
        latest, seen, change, gap, since, until, u = inputs
        n, m, tracks, dtype = self.system.n, self.system.m, latest.shape[1], self.gain.out.weight.dtype
        # All that does not depend on the estimates is done for every step at once. Vectors are columns.
        state_axes, measurement_axes = self._axes(latest)
        F = self.system.evaluate("motion_matrix", steps=since)
        to_measurement = measurement_axes * seen[..., None, :] / self.reading_scale[:, None]
        z, H = to_measurement @ latest[..., None], to_measurement @ measurement_axes.mT @ self._H() @ state_axes
        to_state, from_state = state_axes / self.state_scale[:, None], state_axes.mT * self.state_scale
        changes, shrink = self._feature((to_measurement @ change[..., None])[..., 0]).to(dtype), self._shrink(gap)
        known = self.input_features(u).to(dtype)
        periods = [
            period / float(scale)
            for period, scale in zip(self.system.measurement_periods, self.reading_scale, strict=False)
        ]

        x = self.system.first_state(latest[0])[..., None].nan_to_num()
        states, hidden = [x], self.gain.start(tracks)
        evolution = update = torch.zeros_like(x)
        for t in range(1, len(latest)):
            prior = F[t].bmm(x)
            innovation = wrapped(z[t].baddbmm(H[t], prior, alpha=-1)[..., 0], periods)
            with torch.no_grad():  # the gradient of a short vector's direction explodes, and adds nothing
                measurements = torch.cat([changes[t], self._feature(innovation).to(dtype), known[t]], 1)
                moves = [self._feature(to_state[t].bmm(move)[..., 0]).to(dtype) for move in (evolution, update)]
            gain, hidden = self.gain(measurements, *moves, hidden)
            update = from_state[t].bmm(((self.first_gain + gain.view(-1, n, m)) * shrink[t]).bmm(innovation[..., None]))
            x = prior + update
            evolution = x - states[-1]
            states.append(x)
        return self.system.moved(torch.stack(states)[..., 0], until)

    def _feature(self, vectors: Tensor) -> Tensor:
        return normalize(vectors, dim=-1) if self.unit_length else vectors.asinh()

    def _axes(self, measurements: Tensor) -> tuple[Tensor, Tensor]:
        """Rotations of the state and of the measurement, for each row."""
        state, measurement = (
            torch.eye(size).to(measurements).repeat(*measurements.shape[:2], 1, 1)
            for size in (self.system.n, self.system.m)
        )
        if self.turns:
            along, azimuth = (
                normalize(measurements[..., :3], dim=-1),
                torch.atan2(measurements[..., 1], measurements[..., 0]),
            )
            across = torch.stack([-azimuth.sin(), azimuth.cos(), torch.zeros_like(azimuth)], -1)
            axes = torch.stack([along, across, torch.linalg.cross(along, across)], -2)
            state[..., :3, :3] = state[..., 3:, 3:] = measurement[..., :3, :3] = axes
        return state, measurement

    def _shrink(self, gap: Tensor) -> Tensor:
        """An innovation that grew over k steps says 1 / k as much of a velocity. Unshrunk, long gaps are unstable."""
        orders = gap.new_zeros(self.system.n)
        for order, components in enumerate(self.system.derivatives()):
            orders[list(components)] = order
        read = torch.where(self._H() != 0, orders, orders.max()).amin(1)
        return gap.clamp(min=1)[..., None, :] ** -(orders[:, None] - read).clamp(min=0)
