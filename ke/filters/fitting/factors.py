"""Q, R, P0 and the constants of a model and of a filter as one vector without units, which is zero at the start."""

import torch
from torch import Tensor, nn

from ke.filters.parameters import Parameters
from ke.filters.system import System


class Factors(nn.Module):
    """Each matrix is L Lᵀ, with the Cholesky factor L = diag(scale · exp(d)) (L0 + T) and T strictly lower.

    A filter's constant keeps its sign and moves by factors. A model's may be an offset, so it can pass through zero.
    One that starts at zero moves freely.
    """

    model: Tensor
    model_scales: Tensor
    scales: Tensor
    factor: Tensor
    constants: Tensor
    below: Tensor

    def __init__(self, parameters: Parameters, system: System, constants: Tensor | None = None) -> None:
        super().__init__()
        noise = parameters.noise
        self.sizes = [len(matrix) for matrix in noise]
        joint = torch.block_diag(*noise).detach()
        scales = joint.diagonal().sqrt()
        correlations = joint / scales.outer(scales) + 1e-12 * torch.diag(torch.ones_like(scales))
        self.register_buffer("scales", scales)
        self.register_buffer("factor", torch.linalg.cholesky(correlations))
        self.register_buffer("constants", joint.new_zeros(0) if constants is None else constants)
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
        return Parameters(Q, R, P0, model), torch.where(self.constants == 0, moves, self.constants * moves.exp())

    def levels(self, hidden: Tensor) -> Tensor:
        """Columns that span fewer moves of `vector`: the constants, and one level for each matrix.

        A `hidden` component, whose noise is a guess, has levels of its own.
        """
        unit, (variances, correlations, *_) = torch.diag(torch.ones_like(self.vector)), self._counts
        alone = torch.cat([hidden, torch.zeros(self.sizes[1], dtype=torch.bool), hidden])
        groups = torch.where(alone, 3 + torch.arange(variances), torch.repeat_interleave(torch.tensor(self.sizes)))
        levels = [unit[:, :variances][:, groups == group].sum(1, keepdim=True) for group in groups.unique()]
        return torch.cat([*levels, unit[:, variances + correlations :]], 1)
