"""BFGS for a loss that may be undefined.

A filter has tens of parameters, so the full inverse Hessian is cheap to keep and converges sooner than L-BFGS. A trial
point may make the filter fail, which torch's and SciPy's line searches do not survive.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ke.errors import Refused

_LONGEST_MOVE = 2.0
_BACKTRACKS = 10


class BFGS:
    """One `step` is one iteration. It has `converged` when `patience` of them together gain less than `tolerance`."""

    def __init__(self, vector: Tensor, tolerance: float, patience: int) -> None:
        self.vector, self._tolerance, self._patience = vector, tolerance, patience
        self.progress: dict[str, Any] = {}
        self.allowed: Tensor | None = None  # the initial inverse Hessian, up to scale; None for the identity

    @property
    def losses(self) -> list[float]:
        return self.progress.get("losses", [])

    @property
    def converged(self) -> bool:
        losses = self.losses
        slow = len(losses) > self._patience and losses[-1 - self._patience] - losses[-1] < self._tolerance
        return slow or self.progress.get("stuck", False)

    def start(self, loss: float, gradient: Tensor, inverse_hessian: Tensor | None = None) -> None:
        if inverse_hessian is None:
            shape = torch.diag(torch.ones_like(gradient)) if self.allowed is None else self.allowed
            inverse_hessian = shape * 0.5 / gradient.norm().clamp(min=1e-12)
        self.progress.update(losses=[loss], gradient=gradient, inverse_hessian=inverse_hessian)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> float:
        vector, progress = self.vector, self.progress

        def evaluate() -> tuple[float, Tensor]:
            with torch.enable_grad():
                loss = closure().item()
            assert vector.grad is not None
            return loss, vector.grad.clone()

        if not self.losses:
            self.start(*evaluate())
        origin, loss, gradient = vector.clone(), self.losses[-1], progress["gradient"]
        direction = -progress["inverse_hessian"] @ gradient
        slope = (gradient @ direction).item()
        length = _LONGEST_MOVE / max(direction.abs().max().item(), _LONGEST_MOVE)
        for _ in range(_BACKTRACKS if slope < -1e-14 else 0):
            vector.copy_(origin + length * direction)
            try:
                new_loss, new_gradient = evaluate()
            except Refused:
                new_loss, new_gradient = math.inf, gradient
            if new_loss <= loss + 1e-4 * length * slope and new_gradient.isfinite().all():
                self._update_inverse_hessian(length * direction, new_gradient - gradient)
                progress.update(losses=[*self.losses, new_loss], gradient=new_gradient)
                return new_loss
            # Backtrack to the minimum of the parabola through both losses and the initial slope.
            excess = new_loss - loss - length * slope
            length *= min(max(-slope * length / (2 * excess), 0.1), 0.5) if 0 < excess < math.inf else 0.25
        vector.copy_(origin)
        evaluate()  # Lightning requires one call of the closure that returns, and there may have been none
        progress["stuck"] = True
        return loss

    def _update_inverse_hessian(self, move: Tensor, change: Tensor) -> None:
        inverse, curvature = self.progress["inverse_hessian"], (move @ change).item()
        if curvature <= 1e-14:
            return
        # Rescaling sets the size of the first guess, and later lets steps that were too timid grow quickly.
        ratio = curvature / (change @ inverse @ change).item()
        inverse = inverse * (ratio if len(self.losses) == 1 else min(max(ratio, 1.0), 1.5))
        image = inverse @ change
        mixed = move.outer(image)
        update = (1 + change @ image / curvature) * move.outer(move) - mixed - mixed.T
        self.progress["inverse_hessian"] = inverse + update / curvature


class Optimizer(torch.optim.Optimizer):
    """BFGS for a Trainer. Other fits do without, as a process's first torch optimizer takes seconds to make."""

    def __init__(self, bfgs: BFGS) -> None:
        super().__init__([bfgs.vector], {})
        self._bfgs = bfgs
        self.state[bfgs.vector] = bfgs.progress

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._bfgs.progress = self.state[self._bfgs.vector]

    def step(self, closure: Callable[[], Tensor]) -> float:  # type: ignore[override]
        return self._bfgs.step(closure)
