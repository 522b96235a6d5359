"""The authors' detectors, loaded from their folders and run as they run them."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.errors import InputError
from ...core.networks import choose_device, read_checkpoint, torch_threads
from ...core.storage import Arrays, expect, reading
from ...files.text import MAX_CONFIG_BYTES, read_text
from ...signal.source import Source

_LAYERS = (0, 2, 4, 6)
# The loose threshold and the training noise in µV of the two published networks, by their window.
_MEA_WINDOW, _MEA, _NEUROPIXELS = 200, (0.10, 12.6), (0.075, 15.4)
_BATCH = 64


@dataclass(frozen=True)
class PublishedDetector:
    weights: Arrays
    stringent_threshold: float
    loose_threshold: float
    window: int  # 10 ms
    input_scale: float
    training_iqr_uv: float
    iqr_in_noise: float = 1.0  # of the fitted recording's raw signal

    def __post_init__(self) -> None:
        if type(self.window) is not int or self.window % 10 or not 100 <= self.window <= 1000:
            raise ValueError(f"a window of {self.window!r} samples is not 10 ms at a usable rate")
        width = 1
        for layer in _LAYERS:
            weight = self.weights[f"{layer}.weight"]
            expect(weight, np.float32, (1 if layer == _LAYERS[-1] else None, width, self.window // 10 + 1), (-1e6, 1e6))
            expect(self.weights[f"{layer}.bias"], np.float32, (width := len(weight),), (-1e6, 1e6))
        expect(np.array([self.stringent_threshold, self.loose_threshold]), np.float64, (2,), (1e-6, 1 - 1e-6))
        expect(np.array([self.input_scale, self.training_iqr_uv, self.iqr_in_noise]), np.float64, (3,), (1e-9, 1e9))

    def description(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "weights"}

    def check_rate(self, rate_hz: float) -> None:
        if abs(rate_hz / (100 * self.window) - 1) > 0.02:
            raise InputError(
                f"That detector is for {100 * self.window} Hz, and the recording has {rate_hz:g} Hz. "
                "Use the authors' other network, or the shipped detector, which takes any rate."
            )

    def scaled_to(self, source: Source) -> "PublishedDetector":
        """By the median interquartile range of the first usable 50 ms."""
        for span in source.open_spans(source.samples(50)):
            iqr = np.median(np.diff(np.percentile(source.read(span), [25, 75], axis=0), axis=0))
            if iqr > 0:
                return replace(self, iqr_in_noise=float(iqr * np.median(source.gains)))
        return self

    @cached_property
    def _tensors(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(array) for name, array in self.weights.items()}

    def logits(self, windows_uv: np.ndarray, device: str = "cpu") -> np.ndarray:
        """For the middle 6 ms of (electrodes, 10 ms) windows whose median has been removed."""
        place, parts = choose_device(device), []
        with torch.no_grad(), torch_threads():
            for values in torch.tensor(windows_uv * self.input_scale, dtype=torch.float32, device=place)[:, None].split(
                _BATCH
            ):
                for layer in _LAYERS:
                    weight, bias = (self._tensors[f"{layer}.{name}"].to(place) for name in ("weight", "bias"))
                    values = torch.nn.functional.conv1d(values.relu() if layer else values, weight, bias)
                parts.append(values[:, 0].cpu())
        return torch.cat(parts).numpy()

    def start(self, rate_hz: float, gains: np.ndarray, device: str) -> "_PublishedRun":
        return _PublishedRun(
            self, len(gains), self.training_iqr_uv * float(np.median(gains)) / self.iqr_in_noise, device
        )


class _PublishedRun:
    """Windows of 10 ms that advance by 6 ms, so the scores lag by 8 ms."""

    reads_raw = True

    def __init__(self, detector: PublishedDetector, channels: int, scale: float, device: str) -> None:
        self._detector, self._scale, self._device = detector, scale, device
        self.delay = detector.window * 4 // 5
        self._raw = np.empty((0, channels))
        self._logits = np.full((detector.window, channels), -30, np.float32)

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        window, parts = self._detector.window, [self._logits]
        self._raw = np.concatenate([self._raw, raw])
        while len(self._raw) >= window:
            values = np.ma.masked_invalid(self._raw[:window].T)
            centred = (values - np.ma.median(values, axis=1)[:, None]).filled(0)
            parts.append(self._detector.logits(centred * self._scale, self._device).T)
            self._raw = self._raw[window * 3 // 5 :]
        logits, self._logits = np.split(np.concatenate(parts), [len(raw)])
        return np.ascontiguousarray(logits)


def load_published(folder: Path) -> PublishedDetector:
    with reading(folder / "state_dict.pt"):
        state = read_checkpoint(folder / "state_dict.pt")
        names = [f"{layer}.{name}" for layer in _LAYERS for name in ("weight", "bias")]
        weights = {name: state[f"model.conv.{name}"].detach().float().numpy() for name in names}
    with reading(folder / "init_dict.json"):
        settings = json.loads(read_text(folder / "init_dict.json", MAX_CONFIG_BYTES))
        window, stringent = settings["sample_size"], float(settings["loc_prob_thresh"]) / 100
        loose, iqr_uv = _MEA if window == _MEA_WINDOW else _NEUROPIXELS
        return PublishedDetector(weights, stringent, loose, window, float(settings.get("input_scale", 0.01)), iqr_uv)
