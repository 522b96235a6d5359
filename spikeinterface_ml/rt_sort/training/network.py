"""The detector as a torch module, for training."""

import torch
from torch import nn

from ..detector_shape import DELAY_STEPS, FEATURES, GRID, HIDDEN, INPUT_STEPS, resampling

_INITIAL_LOGIT = -5.0  # peaks are rare
CONTEXT_STEPS = INPUT_STEPS - 1 + sum((taps - 1) * dilation for taps, dilation in HIDDEN)


class DetectorNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(INPUT_STEPS * GRID, FEATURES)
        self.hidden = nn.ModuleList(nn.Conv1d(FEATURES, FEATURES, taps, dilation=gap) for taps, gap in HIDDEN)
        self.last = nn.Linear(FEATURES, GRID)
        nn.init.constant_(self.last.bias, _INITIAL_LOGIT)

    @staticmethod
    def scored(samples: int, step: int) -> slice:
        """Which input samples the output is about."""
        return slice((CONTEXT_STEPS - DELAY_STEPS) * step, (samples // step - DELAY_STEPS) * step)

    def forward(self, traces: torch.Tensor, step: int) -> torch.Tensor:
        """Logits for (electrodes, samples) filtered traces in units of the noise."""
        inward, outward = (torch.from_numpy(matrix).to(traces.device) for matrix in resampling(step))
        features = self.first(traces.unfold(1, INPUT_STEPS * step, step) @ inward.T).relu().transpose(1, 2)
        for layer in self.hidden:
            features = layer(features).relu()
        return (self.last(features.transpose(1, 2)) @ outward.T).flatten(1)
