"""KalmanNet on a user's model: predict with f, and apply the layers' gain to z - h(x)."""

import torch
from torch import Tensor

from baselines.networks.learned_gain import LearnedGain
from ke.engines.batched import Batched
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.parameters import Parameters
from ke.filters.system import System
from ke.filters.tracing import Conditions, shared_graph


class ExtendedGain(LearnedGain):
    """No constant gain suits an H that changes with the state, so the layers correct the gain of the EKF."""

    Q: Tensor
    R: Tensor
    P0: Tensor

    def __init__(self, system: System, input_width: int, gain_width: int, unit_length: bool) -> None:
        super().__init__(system, input_width, gain_width, unit_length)
        for name, size in ("Q", system.n), ("R", system.m), ("P0", system.n):
            self.register_buffer(name, torch.eye(size, dtype=torch.float64))

    def adapt(self, train: Dataset, parameters: Parameters) -> None:
        self.input_features.adapt(train.inputs)
        self.Q, self.R, self.P0 = (matrix.clone() for matrix in parameters.noise)
        self.state_scale, self.reading_scale = self.Q.diagonal().sqrt(), self.R.diagonal().sqrt()

    def forward(self, inputs: list[Tensor], angles: Tensor | None = None) -> Tensor:
        latest, seen, change, _, since, until, u = inputs
        system, tracks, dtype = self.system, latest.shape[1], self.gain.out.weight.dtype
        shared = {"Q": self.Q, "model": self.Q.new_tensor(system.traced_model.constants)}
        coast, expected, sensor_matrix = (
            Batched(shared_graph(name, system, "se", Conditions(timed=system.kinematic)), shared, latest.device)
            for name in ("coast", "expected", "sensor_matrix")
        )
        changes, known = self._feature(change * seen / self.reading_scale), self.input_features(u)
        x, P = system.first_state(latest[0], u[0]), self.P0.expand(tracks, -1, -1)
        states, hidden = [x], self.gain.start(tracks)
        evolution = update = torch.zeros_like(x)
        for t in range(1, len(latest)):
            prior, P = coast.on_rows({"x": x, "P": P, "control": u[t], "steps": since[t]}, check=False).values()
            row = {"x": prior, "u": u[t], "z": latest[t]}
            innovation = wrapped(latest[t] - expected.on_rows(row, False)["expected"], system.measurement_periods)
            innovation = torch.where(seen[t], innovation, 0.0)
            with torch.no_grad():
                H = sensor_matrix.on_rows(row, False)["sensor_matrix"] * seen[t, ..., None]
                R = torch.where(seen[t, :, None] & seen[t, ..., None], self.R, self.R.diagonal().diag())
                K = torch.linalg.solve_ex(H @ P @ H.mT + R, H @ P)[0].mT
                P = P - K @ H @ P
                measured = torch.cat([changes[t], self._feature(innovation / self.reading_scale), known[t]], 1)
                moves = [self._feature(move / self.state_scale).to(dtype) for move in (evolution, update)]
            gain, hidden = self.gain(measured.to(dtype), *moves, hidden)
            K = K + self.state_scale[:, None] * gain.view(K.shape) / self.reading_scale
            update = (K @ innovation[..., None])[..., 0]
            x = prior + update
            evolution = x - states[-1]
            states.append(x)
        estimates = torch.stack(states)
        return system.moved(estimates, until, u) if until.any() else estimates
