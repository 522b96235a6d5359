"""Units' waveforms in a form that holds from day to day, whatever each day's noise and choice of channels."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.storage import Arrays, expect, nest, unnest
from ...signal.calibration import Calibration
from ...signal.whitening import Whitening
from ..bank import BACKGROUND, Bank

_MIN_SHARE_OF_UNIT = 0.1  # tuned: a template with fewer of its unit's spikes is too noisy, or holds strays
_NO_CHANNEL = -1


@dataclass(frozen=True)
class Portrait:
    """One template before whitening. A unit may have several."""

    unit: int
    channels: np.ndarray  # among all of a model's, used or not; the main one first
    waveform: np.ndarray  # (channels, samples), in µV or, if the recording has no gain, in its stored units
    shift_um: float = 0.0  # how far the tissue has moved since it was taken

    def in_other_recording(self, channel_indices: np.ndarray, *, gain: float) -> "Portrait":
        return replace(self, channels=channel_indices[self.channels], waveform=gain * self.waveform)


def portraits_of(bank: Bank, whitening: Whitening, calibration: Calibration, *, keyframe: int | None) -> list[Portrait]:
    """At that keyframe, or the templates' means."""
    waveforms = bank.waveforms if keyframe is None else bank.waveforms + bank.drift[keyframe] @ bank.basis
    used = np.array(calibration.used)
    portraits = []
    for template in np.flatnonzero(bank.units != BACKGROUND):
        unit = int(bank.units[template])
        if bank.rates_hz[template] < _MIN_SHARE_OF_UNIT * bank.rates_hz[bank.units == unit].max():
            continue
        channels = bank.support[template][bank.support[template] < len(used)]
        filtered = whitening.undone(waveforms[template, : len(channels)], channels)
        portraits.append(Portrait(unit, used[channels], filtered * calibration.noise_sizes[channels, None]))
    return portraits


def portraits_to_arrays(portraits: list[Portrait]) -> Arrays:
    if not portraits:
        return {}
    slots = max(len(portrait.channels) for portrait in portraits)
    channels = np.full((len(portraits), slots), _NO_CHANNEL, np.int64)
    waveforms = np.zeros((len(portraits), slots, portraits[0].waveform.shape[1]), np.float32)
    for index, portrait in enumerate(portraits):
        channels[index, : len(portrait.channels)] = portrait.channels
        waveforms[index, : len(portrait.channels)] = portrait.waveform
    arrays: Arrays = {
        "units": np.array([portrait.unit for portrait in portraits], np.int64),
        "channels": channels,
        "waveforms": waveforms,
        "shifts_um": np.array([portrait.shift_um for portrait in portraits], float),
    }
    return nest("portraits", arrays)


def portraits_from_arrays(arrays: Arrays, *, units: int, channels: int, samples: int) -> list[Portrait]:
    stored = unnest("portraits", arrays)
    if not stored:
        return []
    count, slots = stored["channels"].shape
    expect(stored["units"], np.int64, (count,), within=(0, units - 1))
    expect(stored["channels"], np.int64, (count, slots), within=(_NO_CHANNEL, channels - 1))
    expect(stored["channels"][:, 0], np.int64, (count,), within=(0, channels - 1))
    expect(stored["waveforms"], np.float32, (count, slots, samples))
    expect(stored["shifts_um"], np.float64, (count,))
    portraits = []
    for index, is_used in enumerate(stored["channels"] != _NO_CHANNEL):
        portraits.append(
            Portrait(
                unit=int(stored["units"][index]),
                channels=stored["channels"][index, is_used],
                waveform=stored["waveforms"][index, is_used],
                shift_um=float(stored["shifts_um"][index]),
            )
        )
    return portraits
