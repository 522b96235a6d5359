"""Draws the figure of units.md, with the score's own verdicts: python docs/draw_units.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from spikeinterface_ml.units.learning.modes import Scale
from spikeinterface_ml.units.learning.score import Spikes, gain_of_two

COLOURS = ("#0072b2", "#d55e00")
RATE_HZ = 30_000
SPIKES = 400
SIZE = 20


def draw(panel: Axes, title: str, times_s: np.ndarray, changes: np.ndarray, rng: np.random.Generator) -> None:
    places = rng.normal(size=(SPIKES, 2)) + np.outer(changes, [0, 1])
    times = times_s * RATE_HZ
    sides = (places[:, 1] < 0, places[:, 1] >= 0)
    halves = [Spikes(places[side], times[side], times[side], side.sum()) for side in sides]
    gain = gain_of_two(*halves, both_times=times, scale=Scale(SIZE, same_footprint=1, rate_hz=RATE_HZ))
    for side, colour in zip(sides, COLOURS):
        panel.plot(times_s[side], places[side, 1], ".", color=colour, markersize=4)
    panel.set_title(f"{title}\n{'Two units' if gain > 0 else 'One unit'}: the cut gains {gain:+.0f}", loc="left")
    panel.set_xlabel("Time (s)")
    panel.spines[["top", "right"]].set_visible(False)


def main() -> None:
    rng = np.random.default_rng(0)
    times_s = np.cumsum(0.003 + rng.exponential(0.15, SPIKES))
    doublets_s = (0.3 * np.arange(SPIKES // 2)[:, None] + [0, 0.005]).ravel()
    figure, panels = plt.subplots(1, 4, figsize=(13, 3), sharey=True, layout="constrained")
    draw(panels[0], "A  Two cells", times_s, rng.choice([-2.5, 2.5], SPIKES), rng)
    draw(panels[1], "B  A variable cell", times_s, rng.normal(0, 2.5, SPIKES), rng)
    draw(panels[2], "C  A cell that drifts", times_s, 3 * np.tanh(3 * np.sin(times_s / 6)), rng)
    draw(panels[3], "D  A cell that fires doublets", doublets_s, np.resize([-2.5, 2.5], SPIKES), rng)
    panels[0].set_ylabel("Change of shape (noise)")
    figure.savefig(Path(__file__).with_name("units.png"), dpi=90)


if __name__ == "__main__":
    main()
