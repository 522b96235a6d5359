"""The default network: the paper's inception blocks and U-Net, with attention only at the coarsest level."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from .band_chunk import BandChunk
from .bands import WORKING_RATE_HZ
from .views import PLANES, VIEWS

SHIPPED = Path(__file__).parent / "weights"
INCEPTION_KERNELS = (3, 7, 11, 15)
# The outputs of a network. The paper's has only the first.
INSIDE = 0
ONSET = 1

_WIDTH = 32
_COARSEST_WIDTH = 48
_LINEAR_RANGE = 4  # times the noise. Sizes run from 3 to 300, and larger ones are compressed.
_INITIAL_LOGITS = (-3.0, -3.0, -6.0, -6.0)  # each output at even and odd steps: complex spikes are rare, onsets rarer

Cutter = Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # from first steps, channels and a length to inputs


class _Inception(nn.Conv1d):
    """Four kernel lengths side by side, as one masked convolution, which is faster than four."""

    mask: torch.Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        longest = max(INCEPTION_KERNELS)
        super().__init__(inputs, outputs, longest, stride=2, padding=longest // 2, bias=False)
        lengths = torch.tensor(INCEPTION_KERNELS).repeat_interleave(outputs // len(INCEPTION_KERNELS))
        from_centre = (torch.arange(longest) - longest // 2).abs()
        self.register_buffer("mask", from_centre <= lengths[:, None, None] // 2, persistent=False)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return functional.conv1d(features, self.weight * self.mask, stride=self.stride, padding=self.padding)


def _normalised(convolution: nn.Conv1d) -> nn.Module:
    return nn.Sequential(convolution, nn.BatchNorm1d(convolution.out_channels), nn.ReLU(inplace=True))


def _convolution(inputs: int, outputs: int, *, kernel: int, stride: int = 1) -> nn.Module:
    return _normalised(nn.Conv1d(inputs, outputs, kernel, stride=stride, padding=kernel // 2, bias=False))


class _Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.projections = nn.Conv1d(width, 3 * width, kernel_size=1)
        self.fusion = _convolution(2 * width, width, kernel=3)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        queries, keys, values = self.projections(features).chunk(3, dim=1)
        weights = (keys.transpose(1, 2) @ queries / queries.shape[1] ** 0.5).softmax(dim=1)
        return features + self.fusion(torch.cat([features, values @ weights], dim=1))


class LeanNetwork(nn.Module):
    """For each sample of a 25.6 ms window: is it inside a complex spike, and is it the onset of one?"""

    architecture = "lean"
    rate_hz = WORKING_RATE_HZ
    window = 256
    lead = 112  # the steps of a window that come before its candidate
    batch = 128
    outputs = 2

    def __init__(self) -> None:
        super().__init__()
        # A seed's initial weights depend on the order in which the layers are made.
        first_inception = _normalised(_Inception(PLANES * VIEWS, _WIDTH))
        second_inception = _normalised(_Inception(_WIDTH, _WIDTH))
        self.down = nn.ModuleList(
            [
                first_inception,
                _convolution(_WIDTH, _WIDTH, kernel=5, stride=2),
                second_inception,
                _convolution(_WIDTH, _COARSEST_WIDTH, kernel=5, stride=2),
            ]
        )
        self.attention = _Attention(_COARSEST_WIDTH)
        self.up = nn.ModuleList(_convolution(inputs, _WIDTH, kernel=3) for inputs in (_COARSEST_WIDTH, _WIDTH, _WIDTH))
        self.output = nn.Conv1d(_WIDTH, 2 * self.outputs, kernel_size=5, padding=2)
        self.output.bias = nn.Parameter(torch.tensor(_INITIAL_LOGITS))

    def cutter(self, bands: BandChunk) -> Cutter:
        views = bands.views
        return lambda starts, channels, length: views.cut(starts, channels, length).reshape(-1, PLANES * VIEWS, length)

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        features = torch.log1p(windows.abs() / _LINEAR_RANGE).copysign(windows)
        levels = []
        for layer in self.down:
            features = layer(features)
            levels.append(features)
        features = self.attention(levels.pop())
        for layer in self.up:
            # Each coarse step is added to the two finer ones that it covers.
            features = (levels.pop().unflatten(2, (-1, 2)) + layer(features)[..., None]).flatten(2)
        # The last level has half the window's steps, and gives each output for two.
        return self.output(features).unflatten(1, (self.outputs, 2)).transpose(2, 3).flatten(2)
