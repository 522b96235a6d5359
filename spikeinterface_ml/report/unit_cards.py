"""Each unit's autocorrelogram and amplitudes over time, many to a picture."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..analysis.amplitudes import Amplitudes, sample_amplitudes
from ..analysis.measured import MeasuredUnits
from ..core.jobs import Job
from ..core.spike_trains import count_pairs
from ..signal.waveforms import is_complex
from .page import Picture, picture
from .style import plain

_COLUMNS = 4
_UNITS_IN_A_PICTURE = 32
_ROW_INCHES = 0.8
_WIDTH_INCHES = 11.5
_BINS = 25
_MAX_LAG_MS = 25
_MAX_COMPLEX_LAG_MS = 1000
# A card is one wide and one high, and has these two panels.
_CORRELOGRAM_WIDTH = 0.32
_AMPLITUDES_LEFT = 0.36
_AMPLITUDES_WIDTH = 0.58
_HEIGHT = 0.68
_COLOURS = {"good": "C0", "mua": "C1"}


def autocorrelogram(train: np.ndarray, *, max_lag: float) -> np.ndarray:
    """Counts in equal bins from -max_lag to max_lag."""
    edges = np.linspace(0, max_lag, _BINS + 1).clip(0.5)  # no spike is its own partner
    counts = np.array([count_pairs(train, train, low, high) for low, high in zip(edges, edges[1:])])
    return np.r_[counts[::-1], counts]


def _title(units: MeasuredUnits, unit: int) -> str:
    sorting = units.sorting
    title = f"Unit {sorting.unit_ids[unit]}"
    if "estimated_accuracy" in sorting.get_property_keys():
        title += f": {sorting.get_property('quality')[unit]}, {sorting.get_property('estimated_accuracy')[unit]:.2f}"
    return plain(title)


def _draw_cards(units: MeasuredUnits, amplitudes: list[Amplitudes], shown: range, ax: Axes) -> None:
    duration_s = sum(units.source.lengths) / units.source.rate_hz
    max_lags_ms = np.where(is_complex(units.sorting), _MAX_COMPLEX_LAG_MS, _MAX_LAG_MS)
    qualities = units.sorting.get_property("quality")
    for place, unit in enumerate(shown):
        row, left = divmod(place, _COLUMNS)
        colour = "C0" if qualities is None else _COLOURS.get(qualities[unit], "0.5")
        counts = autocorrelogram(units.trains[unit], max_lag=units.source.samples(max_lags_ms[unit]))
        edges = left + np.linspace(0, _CORRELOGRAM_WIDTH, len(counts) + 1)
        ax.stairs(_HEIGHT * counts / max(counts.max(), 1) - row, edges, baseline=-row, fill=True, color=colour)

        times_s, sizes = amplitudes[unit]
        top = 1.1 * sizes.max(initial=1)
        x = left + _AMPLITUDES_LEFT + _AMPLITUDES_WIDTH * np.array([0, 0, 1])
        ax.plot(x, np.array([_HEIGHT, 0, 0]) - row, color="0.6", linewidth=0.5)
        ax.plot(x[0] + _AMPLITUDES_WIDTH * times_s / duration_s, _HEIGHT * sizes / top - row, ".", ms=1.5, color=colour)
        ax.text(left, _HEIGHT + 0.05 - row, _title(units, unit), fontsize=8)
        ax.text(x[2], _HEIGHT + 0.05 - row, f"0 to {top:.0f} × noise", fontsize=7, color="0.4", ha="right")
    ax.set(xlim=(0, _COLUMNS), ylim=(-((len(shown) - 1) // _COLUMNS) - 0.05, 1))
    ax.set_axis_off()


def unit_cards(units: MeasuredUnits, job: Job) -> Iterator[Picture]:
    amplitudes = sample_amplitudes(units, job)
    complex_lags = " (±1 s for complex spikes)" if is_complex(units.sorting).any() else ""
    caption = (
        f"Each unit's autocorrelogram over ±{_MAX_LAG_MS} ms{complex_lags}, which for one neuron is empty in the "
        "middle; and the amplitudes of some of its spikes from the start to the end, which show drift and mixtures."
    )
    for first in job.progress(range(0, len(amplitudes), _UNITS_IN_A_PICTURE)):
        shown = range(first, min(first + _UNITS_IN_A_PICTURE, len(amplitudes)))
        inches = (_WIDTH_INCHES, _ROW_INCHES * -(-len(shown) // _COLUMNS))
        yield picture(caption, partial(_draw_cards, units, amplitudes, shown), inches=inches, is_wide=True)
