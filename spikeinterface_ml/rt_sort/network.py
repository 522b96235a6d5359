"""The detector as a torch module, for training and for a GPU."""

import numpy as np
import torch
from torch import nn

from ..core import simd
from ..core.networks import choose_device, seeded, set_weights, torch_threads
from ..core.storage import Arrays
from .detector_shape import DELAY_STEPS, FEATURES, GRID, HIDDEN, INPUT_STEPS, resampling

_INITIAL_LOGIT = -5.0  # peaks are rare
_VALUES_AT_A_TIME = 2**22  # bounds the GPU's memory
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


class TorchRun:
    """What `DetectorRun` does, on any device."""

    reads_raw = False

    def __init__(self, weights: Arrays, *, step: int, channels: int, device: str) -> None:
        with seeded(0):  # so that the caller's generator is left alone
            network = DetectorNetwork()
        set_weights(network, weights)
        self._device = choose_device(device)
        self._network = network.to(self._device)
        self._step = step
        self._earlier = np.zeros((CONTEXT_STEPS * step, channels), np.float32)
        self.delay = DELAY_STEPS * step

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        samples, channels = filtered.shape
        logits = np.zeros((samples, simd.padded(channels)), np.float32)
        if not samples:
            return logits
        traces = np.concatenate([self._earlier, filtered])
        self._earlier = traces[samples:].copy()
        with torch.no_grad(), torch_threads():
            by_channel = torch.from_numpy(traces).to(self._device).T
            parts = [self._network(part, self._step) for part in by_channel.split(1 + _VALUES_AT_A_TIME // len(traces))]
            logits[:, :channels] = torch.cat(parts).T.contiguous().cpu().numpy()
        return logits
