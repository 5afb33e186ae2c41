"""Q, R, P0 and a filter's constants as one vector without units, which is zero at the start."""

import torch
from torch import Tensor, nn

from ke.filters.noise import Noise


class Factors(nn.Module):
    """Each matrix is L Lᵀ, with the Cholesky factor L = diag(scale · exp(d)) (L0 + T) and T strictly lower.

    A constant keeps its sign and moves by factors; one that starts at zero moves freely.
    """

    scales: Tensor
    factor: Tensor
    constants: Tensor
    below: Tensor

    def __init__(self, noise: Noise, constants: Tensor | None = None) -> None:
        super().__init__()
        self.sizes = [len(matrix) for matrix in noise]
        joint = torch.block_diag(*noise).detach()
        scales = joint.diagonal().sqrt()
        correlations = joint / scales.outer(scales) + 1e-12 * torch.diag(torch.ones_like(scales))
        self.register_buffer("scales", scales)
        self.register_buffer("factor", torch.linalg.cholesky(correlations))
        self.register_buffer("constants", joint.new_zeros(0) if constants is None else constants)
        below = torch.block_diag(*(torch.ones(size, size).tril(-1) for size in self.sizes)).nonzero().T
        self.register_buffer("below", below.to(joint.device), persistent=False)
        self.vector = nn.Parameter(joint.new_zeros(len(scales) + below.shape[1] + len(self.constants)))

    def forward(self) -> tuple[Noise, Tensor]:
        growth, below, moves = self.vector.split([len(self.scales), self.below.shape[1], len(self.constants)])
        factor = self.factor + torch.zeros_like(self.factor).index_put(tuple(self.below), below)
        factor = (self.scales * growth.exp())[:, None] * factor
        rows = (factor @ factor.T).split(self.sizes)
        noise = Noise(*(row.split(self.sizes, dim=1)[i] for i, row in enumerate(rows)))
        return noise, torch.where(self.constants == 0, moves, self.constants * moves.exp())
