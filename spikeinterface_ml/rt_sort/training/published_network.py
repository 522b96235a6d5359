"""The paper's detector as a torch module, for training. `paper/detector.py` runs the result."""

import math
from typing import Any

import torch
from torch import nn

_FEATURES = 50
_EXPECTED_SPIKES = 0.9  # in a window's output, which sets the last bias
# The scale of the authors' network for their array.
_TRAINING_IQR_UV = 12.6
_INPUT_SCALE = 0.16


class PublishedNetwork(nn.Sequential):
    def __init__(
        self, window: int, *, input_scale: float = _INPUT_SCALE, training_iqr_uv: float = _TRAINING_IQR_UV
    ) -> None:
        per_ms = window // 10
        widths = [(1, _FEATURES), (_FEATURES, _FEATURES), (_FEATURES, _FEATURES), (_FEATURES, 1)]
        first, second, third, last = (nn.Conv1d(inputs, outputs, per_ms + 1) for inputs, outputs in widths)
        super().__init__(first, nn.ReLU(), second, nn.ReLU(), third, nn.ReLU(), last)
        self.window = window
        self.scored = slice(2 * per_ms, 8 * per_ms)
        self._input_scale = input_scale
        self._training_iqr_uv = training_iqr_uv

        for layer in (first, second, third, last):
            assert layer.bias is not None
            nn.init.xavier_normal_(layer.weight)
            chance = _EXPECTED_SPIKES / (6 * per_ms)
            nn.init.constant_(layer.bias, math.log(chance / (1 - chance)) if layer is last else 0.0)

    def description(self) -> dict[str, Any]:
        return {"window": self.window, "input_scale": self._input_scale, "training_iqr_uv": self._training_iqr_uv}

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        """Logits for (examples, 10 ms) of raw signal, in units of the recording's interquartile range."""
        centred = windows - windows.quantile(0.5, dim=1, keepdim=True)
        return super().forward(centred[:, None] * (self._training_iqr_uv * self._input_scale))[:, 0]
