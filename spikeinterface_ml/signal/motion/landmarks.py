"""Landmarks: some of a recording's peaks, moved back by the tissue's shift. A later signal is compared with them."""

import numpy as np

from ...core.storage import Arrays, expect, nest, unnest
from ..geometry import Layout
from .field import Field
from .locate import Located
from .paths import LOCAL
from .pattern import Pattern
from .signs import MIN_LOST_CHANNELS, MIN_PEAKS

_MAX_PER_CHANNEL = 300  # chosen: on average, which keeps the model small
_MIN_GAIN = 0.5  # chosen: in log-likelihood for each peak; other cells would fit a little better at some shift too
# Measured, as a share of the landmarks' own fit: other cells reach about 0.55 at their best shift, and the same cells
# among as many new ones 0.65.
_LEAST_FIT = 0.6
_MAX_LOG_SIZE = 100.0
_MAX_DISTANCE_UM = 1000.0  # from a landmark to the probe, beyond the tissue's largest shift


def choose_landmarks(peaks: Located, field: Field, *, channel_count: int) -> Located:
    """From all over the recording, for one shank's peaks; none if they are too few to show motion."""
    chosen = peaks.thinned(_MAX_PER_CHANNEL * channel_count if len(peaks.times) >= MIN_PEAKS else 0)
    return chosen.moved_back(field.at(chosen.times, chosen.channels))


def _best_shift_um(later: Located, pattern: Pattern, *, reach_um: int) -> int:
    shifts_um = range(-reach_um, reach_um + 1)
    scores = pattern.total_scores(later, shifts_um)
    return shifts_um[scores.argmax()] if scores.max() - scores[reach_um] > _MIN_GAIN * len(later.times) else 0


def align_landmarks(later: Located, earlier: Located, weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """The shift from one recording's landmarks on a shank to another's, and whether most cells miss even so.

    `weights` are (channels, anchors), and the shift is at each of those anchors. First the whole shank moves, which
    carries along the anchors without cells.
    """
    pattern = Pattern(earlier)
    whole_um = _best_shift_um(later, pattern, reach_um=int(np.ptp(np.r_[later.depths_um, earlier.depths_um])))
    near = (later.select(is_near).moved_back(whole_um) for is_near in weights[later.channels].T > 0)
    shifts_um = whole_um + np.array([_best_shift_um(peaks, pattern, reach_um=LOCAL.reach_um) for peaks in near])

    fit = pattern.score_each(later.moved_back(weights[later.channels] @ shifts_um)).mean()
    has_enough_cells = len(np.unique(later.channels)) > MIN_LOST_CHANNELS
    return shifts_um, has_enough_cells and bool(fit < _LEAST_FIT * pattern.score_each(earlier).mean())


def landmarks_to_arrays(landmarks: Located) -> Arrays:
    return nest("landmarks", landmarks._asdict()) if len(landmarks.times) else {}


def landmarks_from_arrays(arrays: Arrays, layout: Layout, field: Field) -> Located:
    stored = unnest("landmarks", arrays)
    if not stored:
        return Located.join([])
    landmarks = Located(**stored)
    expect(landmarks.times, np.int64, (None,))
    shape = landmarks.times.shape
    expect(landmarks.channels, np.int32, shape, within=(0, len(layout) - 1))
    expect(landmarks.log_sizes, np.float32, shape, within=(0, _MAX_LOG_SIZE))
    margin_um = _MAX_DISTANCE_UM + np.abs(field.shifts_um).max(initial=0)
    for values, positions_um in zip([landmarks.across_um, landmarks.depths_um], layout.positions_um.T):
        limits_um = (positions_um.min() - margin_um, positions_um.max() + margin_um)
        expect(values, np.float32, shape, within=limits_um)
    return landmarks
