"""The default network: the paper's inception blocks and U-Net, with attention only at the coarsest level."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from .bands import WORKING_RATE_HZ, Block
from .views import VIEWS

SHIPPED = Path(__file__).parent / "weights"
KERNELS = (3, 7, 11, 15)
Cutter = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class _Inception(nn.Conv1d):
    """Four kernel lengths side by side, as one masked convolution, which is faster than four."""

    mask: torch.Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, KERNELS[-1], stride=2, padding=KERNELS[-1] // 2, bias=False)
        halves = torch.tensor(KERNELS).repeat_interleave(outputs // len(KERNELS))[:, None, None] // 2
        self.register_buffer("mask", (torch.arange(KERNELS[-1]) - KERNELS[-1] // 2).abs() <= halves, persistent=False)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return functional.conv1d(features, self.weight * self.mask, None, self.stride, self.padding)


def _normalised(convolution: nn.Conv1d) -> nn.Module:
    return nn.Sequential(convolution, nn.BatchNorm1d(convolution.out_channels), nn.ReLU(inplace=True))


def _convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    return _normalised(nn.Conv1d(inputs, outputs, kernel, stride, kernel // 2, bias=False))


class _Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.projections = nn.Conv1d(width, 3 * width, 1)
        self.fusion = _convolution(2 * width, width, 3)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        queries, keys, values = self.projections(features).chunk(3, dim=1)
        weights = (keys.transpose(1, 2) @ queries / queries.shape[1] ** 0.5).softmax(dim=1)
        return features + self.fusion(torch.cat([features, values @ weights], dim=1))


class LeanNetwork(nn.Module):
    """For each sample of a 25.6 ms window: is it inside a complex spike, and is it the onset of one?"""

    architecture = "lean"
    rate_hz, window, lead, batch, outputs = WORKING_RATE_HZ, 256, 112, 128, 2

    def __init__(self) -> None:
        super().__init__()
        first, third = _normalised(_Inception(4 * VIEWS, 32)), _normalised(_Inception(32, 32))
        self.down = nn.ModuleList([first, _convolution(32, 32, 5, 2), third, _convolution(32, 48, 5, 2)])
        self.attention = _Attention(48)
        self.up = nn.ModuleList([_convolution(48, 32, 3), _convolution(32, 32, 3), _convolution(32, 32, 3)])
        self.output = nn.Conv1d(32, 4, 5, padding=2)
        self.output.bias = nn.Parameter(torch.tensor([-3.0, -3, -6, -6]))

    def cutter(self, block: Block) -> Cutter:
        """A function from first steps, channels and a length to the network's inputs."""
        views = block.views
        return lambda starts, channels, length: views.cut(starts, channels, length).reshape(-1, 4 * VIEWS, length)

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        # Sizes run from 3 to 300 times the noise: compress them.
        features, skipped = torch.log1p(windows.abs() / 4).copysign(windows), []
        for layer in self.down:
            skipped.append(features := layer(features))
        features = self.attention(skipped.pop())
        for layer in self.up:
            features = (skipped.pop().unflatten(2, (-1, 2)) + layer(features)[..., None]).flatten(2)
        return self.output(features).unflatten(1, (2, 2)).transpose(2, 3).flatten(2)
