"""The learned kernels that both SMoLK networks start with."""

from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional

from tinyml_smolk.errors import InputError

KERNEL_LENGTHS = (192, 96, 64)
KERNELS_PER_LENGTH = {"small": 4, "medium": 24, "large": 128}


def kernel_counts(size: str) -> tuple[int, ...]:
    """How many kernels of each length the paper's model of this size has."""
    if size not in KERNELS_PER_LENGTH:
        raise InputError(f"The size {size!r} is unknown.", f"Use one of {', '.join(KERNELS_PER_LENGTH)}.")
    return (KERNELS_PER_LENGTH[size],) * len(KERNEL_LENGTHS)


class KernelBank(nn.Module):
    """One convolution for each kernel length that has kernels. Kernels are numbered through the groups, long first."""

    def __init__(self, counts: Sequence[int], padded: bool) -> None:
        super().__init__()
        if len(counts) != len(KERNEL_LENGTHS) or min(counts) < 0 or sum(counts) == 0:
            raise InputError(
                f"The kernel counts {list(counts)} do not make a model.",
                f"Give one for each of the lengths {KERNEL_LENGTHS}, with at least one kernel in all.",
            )
        self.counts = tuple(int(count) for count in counts)
        self.padded = padded
        self.groups = nn.ModuleDict(
            {
                str(length): nn.Conv1d(1, count, length)
                for length, count in zip(KERNEL_LENGTHS, self.counts, strict=True)
                if count
            }
        )

    @property
    def convolutions(self) -> list[nn.Conv1d]:
        return [group for group in self.groups.values() if isinstance(group, nn.Conv1d)]

    def forward(self, signals: torch.Tensor, part: slice | None = None) -> list[torch.Tensor]:
        """Each group's responses `(batch, kernels, time)` to `(batch, 1, time)`, before any activation.

        With a `part`, only the responses at those times are computed.
        """
        return [self._responses(group, signals, part) for group in self.convolutions]

    def _responses(self, group: nn.Conv1d, signals: torch.Tensor, part: slice | None) -> torch.Tensor:
        length = group.kernel_size[0]
        padded = functional.pad(signals, ((length - 1) // 2, length // 2)) if self.padded else signals
        if part is None:
            return group(padded)
        # For so few outputs, a matrix product takes half the time of a convolution.
        frames = padded[:, 0].unfold(1, length, 1)[:, part].contiguous()
        return functional.linear(frames, group.weight[:, 0], group.bias).mT

    def kernels(self) -> list[torch.Tensor]:
        """The taps of every kernel, as views of the parameters that carry no gradient."""
        return [taps for group in self.convolutions for taps in group.weight.detach()[:, 0]]

    def biases(self) -> torch.Tensor:
        return torch.cat([group.get_parameter("bias").detach() for group in self.convolutions])

    @classmethod
    def of(cls, kernels: Sequence[torch.Tensor], biases: torch.Tensor, padded: bool) -> "KernelBank":
        """A bank that holds copies of these kernels, which come long first."""
        bank = cls([sum(len(taps) == length for taps in kernels) for length in KERNEL_LENGTHS], padded)
        for target, taps in zip(bank.kernels(), kernels, strict=True):
            target.copy_(taps)
        shares = biases.split([group.out_channels for group in bank.convolutions])
        for group, share in zip(bank.convolutions, shares, strict=True):
            group.get_parameter("bias").detach().copy_(share)
        return bank
