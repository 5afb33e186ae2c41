"""What a network must offer, and how it is run over entire tracks."""

import torch
from torch import Tensor, nn

from ke.filters.dataset import Dataset
from ke.filters.parameters import Parameters

_MOST_ROWS = 2**16  # in one padded batch, which bounds the memory


class Network(nn.Module):
    """Its layers are float32. Its scales, inputs and estimates are float64, so large coordinates lose nothing."""

    def adapt(self, train: Dataset, parameters: Parameters) -> None:
        """Sets the scales and the initial state from the training split and from positive definite Q, R and P0."""
        raise NotImplementedError

    def inputs(self, dataset: Dataset) -> list[Tensor]:
        """Tensors of one row a step, made from the measurements, their times and the inputs alone."""
        raise NotImplementedError

    def forward(self, inputs: list[Tensor], angles: Tensor | None = None) -> Tensor:
        """Inputs as (time, tracks, ...) -> (time, tracks, n). In training, each track may be turned by its angle."""
        raise NotImplementedError

    @torch.no_grad()
    def estimate(self, dataset: Dataset) -> Tensor:
        """The estimates for all tracks, as (steps, n)."""
        inputs, tracks = self.inputs(dataset), dataset.tracks
        estimates = tracks.observations.new_empty(len(tracks.observations), dataset.system.n)
        waiting = tracks.lengths.argsort(descending=True, stable=True)
        while len(waiting):
            count = max(1, _MOST_ROWS // int(tracks.lengths[waiting[0]]))
            group, waiting = waiting[:count], waiting[count:]
            rows, real = padded_rows(tracks.starts[group], tracks.lengths[group])
            estimates[rows[real]] = self([values[rows] for values in inputs])[real]
        return estimates


def padded_rows(starts: Tensor, lengths: Tensor, shortest: int = 1) -> tuple[Tensor, Tensor]:
    """Row numbers as (time, tracks), padded by repeating each track's last row, and a mask of the real ones."""
    time = torch.arange(max(int(lengths.max()), shortest))[:, None]
    return starts + torch.minimum(time, lengths - 1), time < lengths
