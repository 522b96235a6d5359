"""Plots of the analyses' tables, and the HTML report. Each plot draws on `ax`, or on new axes, and returns them."""

from .complex_plots import (
    plot_complex_embedding,
    plot_error_groups,
    plot_events,
    plot_pause,
    plot_positions,
    plot_probability,
    plot_spikelet_offsets,
)
from .html import write_report
from .plots import (
    plot_array,
    plot_conditions,
    plot_embedding,
    plot_latency,
    plot_propagation,
    plot_scores,
    plot_trend,
    plot_waveforms,
)

__all__ = [
    "plot_array",
    "plot_complex_embedding",
    "plot_conditions",
    "plot_embedding",
    "plot_error_groups",
    "plot_events",
    "plot_latency",
    "plot_pause",
    "plot_positions",
    "plot_probability",
    "plot_propagation",
    "plot_scores",
    "plot_spikelet_offsets",
    "plot_trend",
    "plot_waveforms",
    "write_report",
]
