"""Draws the figure of matching.md from a simulated electrode: python docs/draw_matching.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import spikeinterface_ml as ml
from spikeinterface_ml.core.spike_trains import nearest_offsets
from spikeinterface_ml.pseudosorter.templates import _rules, template_window
from spikeinterface_ml.signal.interpolation import delayed
from spikeinterface_ml.signal.peaks import Peaks
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import open_source
from spikeinterface_ml.units.matching.chunks import match_chunk, read_whitened
from spikeinterface_ml.units.matching.packed import pack

COLOURS = ("#0072b2", "#d55e00")
COLLISION_LAG_MS = 0.5
SHOWN_MS = (-2, 4)


class Electrode:
    """Two simulated cells, and what the engine makes of them."""

    def __init__(self) -> None:
        recording, self.truth = ml.simulation.sparse_recording((2,), 120, amplitudes_uv=(50, 80))
        model = ml.fit("pseudosorter", recording, progress_bar=False)
        self.window = template_window(model._fitted)
        self.bank = model._units.bank
        _, source = open_source(recording)
        whitening = model._units.whitening
        span = Span(0, 0, recording.get_num_samples())
        rules = _rules(self.window)
        signal = read_whitened(source, span, band_hz=(300, 6000), whitening=whitening, window=self.window, rules=rules)
        self.whitened = signal.whitened[0, signal.first_column + signal.chunk.margin :].copy()
        packed = pack(self.bank, whitening.variance, rules)
        matched = match_chunk(signal, packed, rules, origin=signal.chunk.first_sample, peaks=Peaks.none())
        self.spikes = matched.spikes[self.bank.units[matched.spikes["template"]] >= 0]
        self.residual = matched.residual[0, -matched.residual_origin :]

    def a_collision(self) -> int:
        first, second = (self.truth.get_unit_spike_train(unit) for unit in self.truth.unit_ids)
        lags = nearest_offsets(first, second)
        return int(first[np.abs(lags - self.window.samples(COLLISION_LAG_MS)).argmin()])

    def colour(self, spike: np.void) -> str:
        return COLOURS[self.bank.units[spike["template"]]]


def draw_collision(electrode: Electrode, panels: list[Axes]) -> None:
    window = electrode.window
    time = electrode.a_collision()
    shown = np.arange(*(window.samples(ms) for ms in SHOWN_MS))
    to_ms = 1000 / window.rate_hz
    signal, fits, residual = panels
    signal.plot(shown * to_ms, electrode.whitened[time + shown], color="black")
    signal.margins(y=0.15)
    for spike in electrode.spikes[np.abs(electrode.spikes["time"] - time) < window.before]:
        waveform = delayed(electrode.bank.waveforms[spike["template"], 0], spike["time"] % 1) * spike["amplitude"]
        samples = np.arange(window.length) - window.before + int(spike["time"]) - time
        fits.plot(samples * to_ms, waveform, color=electrode.colour(spike))
    residual.plot(shown * to_ms, electrode.residual[time + shown], color="grey")
    for panel, title in zip(panels, ("A  Whitened signal", "B  The two templates that fit", "C  The residual")):
        panel.set(xlim=SHOWN_MS, ylim=signal.get_ylim(), xlabel="Time (ms)")
        panel.set_title(title, loc="left")
    signal.set_ylabel("Units of the noise")


def draw_modes(electrode: Electrode, panel: Axes) -> None:
    window = electrode.window
    units = electrode.bank.units
    first, second = (electrode.bank.waveforms[np.flatnonzero(units == unit)[0], 0] for unit in (0, 1))
    direction = (second - first) / np.linalg.norm(second - first)
    places: list[list[float]] = [[], []]
    for spike in electrode.spikes:
        start = int(spike["time"]) - window.before
        left = delayed(electrode.residual[start : start + window.length], -(spike["time"] % 1))
        waveform = left + spike["amplitude"] * electrode.bank.waveforms[spike["template"], 0]
        places[units[spike["template"]]].append((waveform - first) @ direction)
    panel.hist(places, bins=60, stacked=True, color=COLOURS)
    panel.set(xlabel="From one template to the other (noise)", ylabel="Spikes")
    panel.set_title("D  Two modes: two units", loc="left")


def main() -> None:
    electrode = Electrode()
    figure, panels = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
    draw_collision(electrode, list(panels[:3]))
    draw_modes(electrode, panels[3])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_name("matching.png"), dpi=90)


if __name__ == "__main__":
    main()
