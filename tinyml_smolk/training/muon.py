"""Muon for convolutions, beside AdamW for all else. PyTorch's own Muon takes only matrices, and no other parameter."""

from collections.abc import Sequence
from typing import Any

import torch

_MOMENTUM = 0.95
# An orthogonal step has small entries, so it takes a higher rate than AdamW's.
_RATE_FACTOR = 3.3
# Jordan et al.'s polynomial: five rounds of it bring every singular value near 1.
_POLYNOMIAL = (3.4445, -4.775, 2.0315)


class MuonWithAdamW(torch.optim.AdamW):
    """Steps each of `kernels` along its orthogonalised momentum, so that rare patterns do not lag behind."""

    def __init__(self, network: torch.nn.Module, kernels: Sequence[torch.Tensor], weight_decay: float) -> None:
        super().__init__(network.parameters(), betas=(0.9, 0.99), weight_decay=weight_decay)
        self._kernels = kernels

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        rate, decay = _RATE_FACTOR * self.param_groups[0]["lr"], self.param_groups[0]["weight_decay"]
        for kernel in self._kernels:
            gradient, kernel.grad = kernel.grad, None  # AdamW passes over a parameter without one
            assert gradient is not None
            if not (state := self.state[kernel]):
                state.update(step=torch.zeros(()), momentum=torch.zeros_like(kernel))  # AdamW reloads `step`
            ahead = gradient.lerp(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
            kernel.mul_(1 - rate * decay).sub_(_orthogonalised(ahead.flatten(1)).view_as(kernel), alpha=rate)
        return super().step(closure)


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    linear, cubic, quintic = _POLYNOMIAL
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix
