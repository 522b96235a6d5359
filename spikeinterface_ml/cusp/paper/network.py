"""The paper's exact network, and its preprocessing."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..bands import AP_BAND_HZ, LFP_BAND_HZ, Block, analytic_bands
from ..network import KERNELS, Cutter

BLOCK_CHANNELS = 12
PAPER_RATE_HZ = 30_000.0


def referenced_bands(block: Block, raw_units: bool) -> np.ndarray:
    """(slow and fast band, channels, steps) at 30 kHz, less each group's median and then a local one."""
    gains = block.source.gains
    noise = np.divide(1, gains, out=np.zeros(len(gains)), where=gains > 0).astype(np.float32)
    traces = block.chunk.traces * (noise if raw_units else noise / np.median(noise))
    for group in np.unique(block.layout.group_indices):
        members = np.flatnonzero(block.layout.group_indices == group)
        if len(members) >= BLOCK_CHANNELS:  # on fewer, the median would be the signal
            own = traces[:, members] - np.median(traces[:, members], axis=1, keepdims=True)
            for index, channel in enumerate(members):
                local = own[:, max(index - BLOCK_CHANNELS // 2, 0) : index + BLOCK_CHANNELS // 2]
                traces[:, channel] = own[:, index] - np.sort(local, axis=1)[
                    :, [(local.shape[1] - 1) // 2, local.shape[1] // 2]
                ].mean(1)
    return analytic_bands(traces, block.source.rate_hz, block.steps(PAPER_RATE_HZ), [LFP_BAND_HZ, AP_BAND_HZ])[::2]


def block_channels(group_indices: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The 12 channels around each anchor, inside its group. A smaller group is filled with len(group_indices)."""
    first = np.searchsorted(group_indices, group_indices[anchors])[:, None]
    stop = np.searchsorted(group_indices, group_indices[anchors], "right")[:, None]
    starts = np.maximum(np.minimum(first + (anchors[:, None] - first) // 4 * 4 - 4, stop - BLOCK_CHANNELS), first)
    channels = starts + np.arange(BLOCK_CHANNELS)
    return np.where(channels < stop, channels, len(group_indices))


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
            for size in KERNELS
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([branch(features) for branch in self.branches], dim=1)


class _Attention(nn.Module):
    def __init__(self, kernel: int, stride: int, padding: int) -> None:
        super().__init__()
        self.query, self.key, self.value = (nn.Conv2d(4, 4, kernel, stride, padding) for _ in range(3))

    def forward(self, asking: torch.Tensor, answering: torch.Tensor) -> torch.Tensor:
        queries, keys, values = self.query(asking), self.key(answering), self.value(answering)
        tokens = [part.flatten(2).transpose(1, 2)[:, None].contiguous() for part in (queries, keys, values)]
        attended = functional.scaled_dot_product_attention(tokens[0], tokens[1], tokens[2], scale=1.0)
        return attended[:, 0].transpose(1, 2).reshape(queries.shape)


class PaperNetwork(nn.ModuleDict):
    """One logit for each sample of two bands on 12 channels. The layers are named as in the authors' checkpoints.

    With `raw_units` it reads the recording's stored values, as the authors' weights expect.
    """

    architecture = "paper"
    rate_hz, batch, outputs = PAPER_RATE_HZ, 8, 1

    def __init__(self, window: int = 1500, raw_units: bool = False) -> None:
        super().__init__()
        self.window, self.lead, self.raw_units = window, window // 2, raw_units
        for band in ("lfp", "ap"):
            self.update(
                {f"{band}_ib0": _Inception(2), f"{band}_ib1": _Inception(16), f"{band}_conv0": nn.Conv2d(16, 2, 1)}
            )
        for stage in ("down", "basic", "up", "output"):
            self[f"{stage}_ib0"] = _Inception(4, nn.ConvTranspose2d if stage == "up" else nn.Conv2d)
            self[f"{stage}_ib0_merge"] = nn.Conv2d(16, 4, 1)
            self.update({f"{stage}_{name}": nn.BatchNorm2d(4) for name in ("ib0_bn", "bn0")})
        for stage in ("down", "basic", "up"):
            self[f"{stage}_attn0"] = _Attention(4, 4, 0) if stage == "down" else _Attention(3, 1, 1)
            self.update({f"{stage}_merge": nn.Conv2d(8, 4, 1), f"{stage}_bn1": nn.BatchNorm2d(4)})
        self.update({"down_chconv0": nn.Conv2d(4, 4, (4, 1), (4, 1)), "basic_chconv0": nn.Conv2d(4, 4, 1)})
        self.update({"up_chconv0": nn.ConvTranspose2d(4, 4, (4, 1), (4, 1)), "output_ib1": _Inception(4)})
        self.update({"output_conv0": nn.Conv2d(16, 4, 1), "output_conv1": nn.Conv2d(4, 1, 1)})
        self["output_linear"] = nn.Linear(BLOCK_CHANNELS, 1)

    def cutter(self, block: Block) -> Cutter:
        bands = np.pad(referenced_bands(block, self.raw_units), ((0, 0), (0, 1), (0, 0)))

        def cut(starts: np.ndarray, anchors: np.ndarray, length: int) -> np.ndarray:
            steps = (starts[:, None, None] + np.arange(length)).clip(0, bands.shape[2] - 1)
            return bands[:, block_channels(block.layout.group_indices, anchors)[:, :, None], steps].swapaxes(0, 1)

        return cut

    def _band(self, band: str, signal: torch.Tensor) -> torch.Tensor:
        features = _with_transform(signal)
        return features + self[f"{band}_conv0"](self[f"{band}_ib1"](self[f"{band}_ib0"](features)))

    def _unit(self, stage: str, features: torch.Tensor) -> torch.Tensor:
        return self[f"{stage}_ib0_bn"](self[f"{stage}_ib0_merge"](self[f"{stage}_ib0"](features))).relu()

    def _across(self, stage: str, features: torch.Tensor) -> torch.Tensor:
        return self[f"{stage}_bn0"](self[f"{stage}_chconv0"](features))

    def _fuse(self, stage: str, convolved: torch.Tensor, asking: torch.Tensor, answering: torch.Tensor) -> torch.Tensor:
        both = torch.cat([convolved, self[f"{stage}_attn0"](asking, answering)], dim=1)
        return self[f"{stage}_bn1"](self[f"{stage}_merge"](both)).relu()

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        inputs = torch.cat([self._band("lfp", windows[:, 0]), self._band("ap", windows[:, 1])], dim=1)
        pooled, indices = functional.max_pool2d(self._unit("down", inputs), (1, 4), return_indices=True)
        down = self._fuse("down", self._across("down", pooled), inputs, inputs)
        bottom = self._fuse("basic", self._across("basic", self._unit("basic", down)), down, down)
        unpooled = functional.max_unpool2d(self._across("up", self._unit("up", bottom)), indices, (1, 4))
        up = self._fuse("up", unpooled, inputs, bottom)
        last = self["output_bn0"](self["output_conv0"](self["output_ib1"](self._unit("output", up))))
        per_channel = self["output_conv1"]((last + up).relu()).relu()[:, 0]
        return self["output_linear"](per_channel.transpose(1, 2)).transpose(1, 2)
