"""The paper's detector, loaded from the authors' folders or from `train`, and run as they run it."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ...core.errors import InputError
from ...core.networks import choose_device, read_checkpoint, torch_threads
from ...core.storage import Arrays, expect, reading
from ...files.text import MAX_CONFIG_BYTES, read_text
from ...signal.source import Source
from ..detections import SILENT_LOGIT
from ..detector import check_thresholds

_LAYERS = (0, 2, 4, 6)  # as they are numbered in the authors' files
_WINDOWS_PER_S = 100
SCALING_MS = 50
_RATE_TOLERANCE = 0.02
_DEFAULT_INPUT_SCALE = 0.01
_MAX_WEIGHT = 1e6
_BATCH = 64


class _Published(NamedTuple):
    """What the authors give for one of their networks, but do not store with it."""

    loose_threshold: float
    training_iqr_uv: float


_MEA_WINDOW = 200
_MEA = _Published(loose_threshold=0.10, training_iqr_uv=12.6)
_NEUROPIXELS = _Published(loose_threshold=0.075, training_iqr_uv=15.4)


def suits_rate(window: int, rate_hz: float) -> bool:
    return abs(rate_hz / (_WINDOWS_PER_S * window) - 1) <= _RATE_TOLERANCE


def raw_iqr_in_noise(source: Source) -> float:
    """The electrodes' median interquartile range in the first usable 50 ms."""
    for span in source.open_spans(source.samples(SCALING_MS)):
        lower, upper = np.percentile(source.read(span), [25, 75], axis=0)
        iqr = np.median(upper - lower)
        if iqr > 0:
            return float(iqr * np.median(source.gains))
    return 1.0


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
        kernel_length = self.window // 10 + 1
        inputs = 1
        for layer in _LAYERS:
            weight = self.weights[f"{layer}.weight"]
            outputs = 1 if layer == _LAYERS[-1] else len(weight)
            expect(weight, np.float32, (outputs, inputs, kernel_length), within=(-_MAX_WEIGHT, _MAX_WEIGHT))
            expect(self.weights[f"{layer}.bias"], np.float32, (outputs,), within=(-_MAX_WEIGHT, _MAX_WEIGHT))
            inputs = outputs
        check_thresholds(self.stringent_threshold, self.loose_threshold)
        expect(
            np.array([self.input_scale, self.training_iqr_uv, self.iqr_in_noise]), np.float64, (3,), within=(1e-9, 1e9)
        )

    def description(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "weights"}

    def check_rate(self, rate_hz: float) -> None:
        if not suits_rate(self.window, rate_hz):
            raise InputError(
                f"That detector is for {_WINDOWS_PER_S * self.window} Hz, and the recording has {rate_hz:g} Hz. "
                "Use one for that rate, or the shipped detector, which takes any rate."
            )

    def scaled_to(self, source: Source) -> "PublishedDetector":
        return replace(self, iqr_in_noise=raw_iqr_in_noise(source))

    @cached_property
    def _tensors(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(array) for name, array in self.weights.items()}

    def _forward(self, values: torch.Tensor) -> torch.Tensor:
        for layer in _LAYERS:
            weight = self._tensors[f"{layer}.weight"].to(values.device)
            bias = self._tensors[f"{layer}.bias"].to(values.device)
            values = functional.conv1d(values, weight, bias)
            if layer != _LAYERS[-1]:
                values = values.relu()
        return values[:, 0]

    def logits(self, windows_uv: np.ndarray, device: str = "cpu") -> np.ndarray:
        """For the middle 6 ms of (electrodes, 10 ms) windows whose median has been removed."""
        inputs = torch.tensor(windows_uv * self.input_scale, dtype=torch.float32, device=choose_device(device))
        with torch.no_grad(), torch_threads():
            return torch.cat([self._forward(batch).cpu() for batch in inputs[:, None].split(_BATCH)]).numpy()

    def start(self, rate_hz: float, *, gains: np.ndarray, device: str) -> "PublishedRun":
        scale = self.training_iqr_uv * float(np.median(gains)) / self.iqr_in_noise
        return PublishedRun(self, channels=len(gains), scale=scale, device=device)


class PublishedRun:
    """Windows of 10 ms that advance by 6 ms, so the scores lag by 8 ms."""

    reads_raw = True

    def __init__(self, detector: PublishedDetector, *, channels: int, scale: float, device: str) -> None:
        per_ms = detector.window // 10
        self.delay = 8 * per_ms
        self._advance = 6 * per_ms
        self._detector = detector
        self._scale = scale
        self._device = device
        self._raw = np.empty((0, channels))
        self._logits = np.full((detector.window, channels), SILENT_LOGIT, np.float32)

    def __call__(self, filtered: np.ndarray, raw: np.ndarray) -> np.ndarray:
        self._raw = np.concatenate([self._raw, raw])
        parts = [self._logits]
        while len(self._raw) >= self._detector.window:
            values = np.ma.masked_invalid(self._raw[: self._detector.window].T)
            centred = (values - np.ma.median(values, axis=1)[:, None]).filled(0)
            parts.append(self._detector.logits(centred * self._scale, self._device).T)
            self._raw = self._raw[self._advance :]
        logits, self._logits = np.split(np.concatenate(parts), [len(raw)])
        return np.ascontiguousarray(logits)


def load_published(folder: Path) -> PublishedDetector:
    with reading(folder / "state_dict.pt"):
        state = read_checkpoint(folder / "state_dict.pt")
        names = [f"{layer}.{name}" for layer in _LAYERS for name in ("weight", "bias")]
        weights = {name: state[f"model.conv.{name}"].detach().float().numpy() for name in names}
    with reading(folder / "init_dict.json"):
        settings = json.loads(read_text(folder / "init_dict.json", MAX_CONFIG_BYTES))
        published = _MEA if settings["sample_size"] == _MEA_WINDOW else _NEUROPIXELS
        return PublishedDetector(
            weights=weights,
            stringent_threshold=float(settings["loc_prob_thresh"]) / 100,
            loose_threshold=published.loose_threshold,
            window=settings["sample_size"],
            input_scale=float(settings.get("input_scale", _DEFAULT_INPUT_SCALE)),
            training_iqr_uv=published.training_iqr_uv,
        )
