"""The network: a two-level U-Net of residual 3x3 convolutions, on pixels folded 2x2 into channels."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Size(NamedTuple):
    fine: int
    """Channels at half of the image's size."""
    coarse: int
    """Channels at a quarter."""
    outer: int
    """Residual blocks at the fine level, on the way down and again on the way up."""
    inner: int
    """Residual blocks at the coarse level."""


SIZES = {"small": Size(32, 48, 0, 2), "large": Size(48, 96, 1, 3)}


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.second.weight.data *= 0.3


class Network(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        self.head = nn.Conv2d(16, size.fine, 3, padding=1)
        self.before = nn.ModuleList(Block(size.fine) for _ in range(size.outer))
        self.down = nn.Conv2d(size.fine, size.coarse, 2, stride=2)
        self.inner = nn.ModuleList(Block(size.coarse) for _ in range(size.inner))
        self.up = nn.Conv2d(size.coarse, 4 * size.fine, 1)
        self.after = nn.ModuleList(Block(size.fine) for _ in range(size.outer))
        self.tail = nn.Conv2d(size.fine, 4, 3, padding=1)
        self.tail.weight.data *= 0.1
        # The conditions move the biases of two layers, which costs nothing per pixel.
        self.head_shift = nn.Linear(6, size.fine, bias=False)
        self.down_shift = nn.Linear(6, size.coarse, bias=False)
        for name, values in self.named_parameters():
            if name.endswith(("bias", "shift.weight")):
                values.data.zero_()

    def forward(self, features: Tensor, conditions: Tensor, seen: list[Tensor] | None = None) -> Tensor:
        """The change to the pilot, folded as the features are. `seen` collects each layer's output."""

        def rectified(values: Tensor) -> Tensor:
            values = values.relu_()
            if seen is not None:
                seen.append(values)
            return values

        def through(blocks: nn.ModuleList, values: Tensor) -> Tensor:
            for block in blocks:
                values = rectified(block.second(rectified(block.first(values))).add_(values))
            return values

        fine = rectified(self.head(features).add_(self.head_shift(conditions)[..., None, None]))
        fine = through(self.before, fine)
        coarse = rectified(self.down(fine).add_(self.down_shift(conditions)[..., None, None]))
        fine = rectified(unfolded(self.up(through(self.inner, coarse))) + fine)
        return self.tail(through(self.after, fine))


def folded(pixels: Tensor) -> Tensor:
    """(N, Y, X, C) as (N, 4 C, Y / 2, X / 2), whose channels run over row, column and C, and lie together."""
    count, height, width, _ = pixels.shape
    cells = pixels.reshape(count, height // 2, 2, width // 2, -1).transpose(2, 3)
    return cells.reshape(count, height // 2, width // 2, -1).permute(0, 3, 1, 2)


def unfolded(cells: Tensor) -> Tensor:
    """(N, 4 C, Y, X) as (N, C, 2 Y, 2 X)."""
    count, _, height, width = cells.shape
    pixels = cells.permute(0, 2, 3, 1).reshape(count, height, width, 2, -1).transpose(2, 3)
    return pixels.reshape(count, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


def make_network(size: Size) -> Network:
    return Network(size).to(memory_format=torch.channels_last)
