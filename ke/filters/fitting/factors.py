"""Q, R, P0 and the constants of a model and of a filter as one vector without units, which is zero at the start."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ke.filters.parameters import Parameters
from ke.filters.system import System


class Factors(nn.Module):
    """Each matrix is L Lᵀ, with the Cholesky factor L = diag(scale · exp(d)) (L0 + T) and T strictly lower.

    A filter's constant keeps its sign and moves by factors, or freely if it starts at zero, and never reaches its
    ceiling. A model's may be an offset, so it can pass through zero.
    """

    model: Tensor
    model_scales: Tensor
    scales: Tensor
    factor: Tensor
    constants: Tensor
    ceilings: Tensor
    below: Tensor

    def __init__(
        self, parameters: Parameters, system: System, constants: Tensor | None = None, ceilings: Sequence[float] = ()
    ) -> None:
        super().__init__()
        noise = parameters.noise
        self.sizes = [len(matrix) for matrix in noise]
        joint = torch.block_diag(*noise).detach()
        scales = joint.diagonal().sqrt()
        correlations = joint / scales.outer(scales) + 1e-12 * torch.diag(torch.ones_like(scales))
        self.register_buffer("scales", scales)
        self.register_buffer("factor", torch.linalg.cholesky(correlations))
        self.register_buffer("constants", joint.new_zeros(0) if constants is None else constants)
        self.register_buffer("ceilings", joint.new_tensor(ceilings or [1e300] * len(self.constants)), persistent=False)
        below = torch.block_diag(*(torch.ones(size, size).tril(-1) for size in self.sizes)).nonzero().T
        self.register_buffer("below", below.to(joint.device), persistent=False)
        model, written = parameters.model.detach().to(joint), joint.new_tensor(system.traced_model.constants)
        self.register_buffer("model", model, persistent=len(model) > 0)
        self.register_buffer("model_scales", torch.where(written == 0, 1.0, written.abs()), persistent=False)
        self._counts = [len(scales), below.shape[1], len(self.constants), len(self.model)]
        self.vector = nn.Parameter(joint.new_zeros(sum(self._counts)))

    def forward(self) -> tuple[Parameters, Tensor]:
        growth, below, moves, model_moves = self.vector.split(self._counts)
        factor = self.factor + torch.zeros_like(self.factor).index_put(tuple(self.below), below)
        factor = (self.scales * growth.exp())[:, None] * factor
        rows = (factor @ factor.T).split(self.sizes)
        Q, R, P0 = (row.split(self.sizes, dim=1)[i] for i, row in enumerate(rows))
        model = self.model + self.model_scales * model_moves.sinh()
        # Below a ceiling, this is a logistic curve.
        constants = torch.where(self.constants == 0, moves, self.constants * moves.exp())
        return Parameters(Q, R, P0, model), constants / (1 + (constants.abs() - self.constants.abs()) / self.ceilings)

    @property
    def growth_of_constants(self) -> Tensor:
        """The log of each constant's factor. One that starts at zero has no scale, so it counts as unmoved."""
        return self.vector.split(self._counts)[2] * (self.constants != 0)

    def directions(self, levels: Tensor | None) -> Tensor:
        """Columns that span the moves of `vector`: all of them, or one for the variances that share each level."""
        unit = torch.diag(torch.ones_like(self.vector))
        if levels is None:
            return unit
        return torch.stack([unit[:, : len(levels)][:, levels == level].sum(1) for level in levels.unique()], 1)
