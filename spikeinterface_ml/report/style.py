"""What all plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

_LABELS = {
    "fwhm_ms": "Width at half maximum (ms)",
    "amplitude_uv": "Amplitude (µV)",
    "rate_hz": "Rate (Hz)",
    "rate_change": "Relative change in rate",
}
_MAX_LEGEND_ENTRIES = 12


def plain(value: Any) -> str:
    """Between dollar signs Matplotlib would read a name as a formula."""
    return str(value).replace("$", r"\$")


def label_of(column: str) -> str:
    return plain(_LABELS.get(column, column))


def axes(ax: Axes | None, *, x: str = "", y: str = "") -> Axes:
    """Those given, or new ones, with the two labels."""
    if ax is None:
        _, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    ax.set(xlabel=label_of(x), ylabel=label_of(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_legend(ax: Axes) -> Axes:
    handles, _ = ax.get_legend_handles_labels()
    if 0 < len(handles) <= _MAX_LEGEND_ENTRIES:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
