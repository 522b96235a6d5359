"""The paper's exact network."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..band_chunk import BandChunk
from ..network import INCEPTION_KERNELS, Cutter
from .blocks import BLOCK_CHANNELS, PAPER_AP, PAPER_LFP, PAPER_RATE_HZ, Referenced, block_channels


def _with_transform(signal: torch.Tensor) -> torch.Tensor:
    """The authors' own Hilbert transform, which leaves one bin as it is; their weights depend on that."""
    half = signal.shape[-1] // 2
    factors = torch.tensor([0] + [-1j] * (half - 1) + [0, 1] + [1j] * (half - 2), device=signal.device)
    return torch.stack([torch.fft.ifft(torch.fft.fft(signal) * factors).real, signal], dim=1)


class _Inception(nn.Module):
    def __init__(self, inputs: int, layer: type[nn.Conv2d] | type[nn.ConvTranspose2d] = nn.Conv2d) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            nn.Sequential(layer(inputs, 4, (1, size), padding=(0, size // 2)), nn.BatchNorm2d(4), nn.ReLU())
            for size in INCEPTION_KERNELS
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(features) for branch in self.branches], dim=1)


def _as_tokens(features: torch.Tensor) -> torch.Tensor:
    """(windows, one head, electrodes and times, features)."""
    return features.flatten(2).transpose(1, 2)[:, None].contiguous()


class _Attention(nn.Module):
    def __init__(self, *, kernel: int, stride: int, padding: int) -> None:
        super().__init__()
        self.query = nn.Conv2d(4, 4, kernel, stride, padding)
        self.key = nn.Conv2d(4, 4, kernel, stride, padding)
        self.value = nn.Conv2d(4, 4, kernel, stride, padding)

    def forward(self, asking: torch.Tensor, answering: torch.Tensor) -> torch.Tensor:
        queries = self.query(asking)
        keys = self.key(answering)
        values = self.value(answering)
        attended = functional.scaled_dot_product_attention(
            _as_tokens(queries), _as_tokens(keys), _as_tokens(values), scale=1.0
        )
        return attended[:, 0].transpose(1, 2).reshape(queries.shape)


class PaperNetwork(nn.ModuleDict):
    """One logit for each sample of two bands on 12 channels. The layers' names and sizes are the authors'.

    With `raw_units` it reads the recording's stored values, as the authors' weights expect.
    """

    architecture = "paper"
    rate_hz = PAPER_RATE_HZ
    batch = 8
    outputs = 1

    def __init__(self, window: int = 1500, *, raw_units: bool = False) -> None:
        super().__init__()
        self.window = window
        self.lead = window // 2
        self.raw_units = raw_units
        for band in ("lfp", "ap"):
            self[f"{band}_ib0"] = _Inception(2)
            self[f"{band}_ib1"] = _Inception(16)
            self[f"{band}_conv0"] = nn.Conv2d(16, 2, kernel_size=1)
        for stage in ("down", "basic", "up", "output"):
            self[f"{stage}_ib0"] = _Inception(4, nn.ConvTranspose2d if stage == "up" else nn.Conv2d)
            self[f"{stage}_ib0_merge"] = nn.Conv2d(16, 4, kernel_size=1)
            self[f"{stage}_ib0_bn"] = nn.BatchNorm2d(4)
            self[f"{stage}_bn0"] = nn.BatchNorm2d(4)
        for stage in ("down", "basic", "up"):
            if stage == "down":
                self[f"{stage}_attn0"] = _Attention(kernel=4, stride=4, padding=0)
            else:
                self[f"{stage}_attn0"] = _Attention(kernel=3, stride=1, padding=1)
            self[f"{stage}_merge"] = nn.Conv2d(8, 4, kernel_size=1)
            self[f"{stage}_bn1"] = nn.BatchNorm2d(4)
        self["down_chconv0"] = nn.Conv2d(4, 4, kernel_size=(4, 1), stride=(4, 1))
        self["basic_chconv0"] = nn.Conv2d(4, 4, kernel_size=1)
        self["up_chconv0"] = nn.ConvTranspose2d(4, 4, kernel_size=(4, 1), stride=(4, 1))
        self["output_ib1"] = _Inception(4)
        self["output_conv0"] = nn.Conv2d(16, 4, kernel_size=1)
        self["output_conv1"] = nn.Conv2d(4, 1, kernel_size=1)
        self["output_linear"] = nn.Linear(BLOCK_CHANNELS, 1)

    def cutter(self, bands: BandChunk) -> Cutter:
        signals = Referenced(bands, raw_units=self.raw_units).two_bands()

        def cut(starts: np.ndarray, anchors: np.ndarray, length: int) -> np.ndarray:
            steps = (starts[:, None, None] + np.arange(length)).clip(0, signals.shape[2] - 1)
            channels = block_channels(bands.layout.group_indices, anchors)
            return signals[:, channels[:, :, None], steps].swapaxes(0, 1)

        return cut

    def _band(self, band: str, signal: torch.Tensor) -> torch.Tensor:
        features = _with_transform(signal)
        return features + self[f"{band}_conv0"](self[f"{band}_ib1"](self[f"{band}_ib0"](features)))

    def _along_time(self, stage: str, features: torch.Tensor) -> torch.Tensor:
        return self[f"{stage}_ib0_bn"](self[f"{stage}_ib0_merge"](self[f"{stage}_ib0"](features))).relu()

    def _across_electrodes(self, stage: str, features: torch.Tensor) -> torch.Tensor:
        return self[f"{stage}_bn0"](self[f"{stage}_chconv0"](features))

    def _fuse(
        self, stage: str, convolved: torch.Tensor, *, asking: torch.Tensor, answering: torch.Tensor
    ) -> torch.Tensor:
        both = torch.cat([convolved, self[f"{stage}_attn0"](asking, answering)], dim=1)
        return self[f"{stage}_bn1"](self[f"{stage}_merge"](both)).relu()

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        inputs = torch.cat([self._band("lfp", windows[:, PAPER_LFP]), self._band("ap", windows[:, PAPER_AP])], dim=1)

        pooled, indices = functional.max_pool2d(self._along_time("down", inputs), (1, 4), return_indices=True)
        down = self._fuse("down", self._across_electrodes("down", pooled), asking=inputs, answering=inputs)

        convolved = self._across_electrodes("basic", self._along_time("basic", down))
        bottom = self._fuse("basic", convolved, asking=down, answering=down)

        convolved = self._across_electrodes("up", self._along_time("up", bottom))
        up = self._fuse("up", functional.max_unpool2d(convolved, indices, (1, 4)), asking=inputs, answering=bottom)

        last = self["output_bn0"](self["output_conv0"](self["output_ib1"](self._along_time("output", up))))
        per_channel = self["output_conv1"]((last + up).relu()).relu()[:, 0]
        return self["output_linear"](per_channel.transpose(1, 2)).transpose(1, 2)
