"""Landmarks: some of a recording's peaks, moved back by the tissue's shift. A later signal is compared with them."""

import numpy as np

from ...core.storage import Arrays, expect, nest, unnest
from ..geometry import Layout
from .field import Field
from .locate import Located
from .register import MIN_PEAKS

_MAX_PER_CHANNEL = 300  # chosen: on average, which keeps the model small
_MAX_LOG_SIZE = 100.0
_MAX_DISTANCE_UM = 1000.0  # from a landmark to its channel


def choose_landmarks(peaks: Located, field: Field, layout: Layout) -> Located:
    """From all over the recording, in each group whose motion could be estimated."""
    parts = []
    for group in np.unique(field.anchors.groups):
        is_member = layout.group_indices == group
        rows = np.flatnonzero(is_member[peaks.channels])
        if len(rows) < MIN_PEAKS:
            continue
        count = min(len(rows), _MAX_PER_CHANNEL * is_member.sum())
        chosen = peaks.select(rows[np.linspace(0, len(rows) - 1, count).astype(int)])
        depths_um = chosen.depths_um - field.at(chosen.times, chosen.channels)
        parts.append(chosen._replace(depths_um=depths_um.astype(np.float32)))
    return Located.join(parts)


def landmarks_to_arrays(landmarks: Located) -> Arrays:
    return nest("landmarks", landmarks._asdict()) if len(landmarks.times) else {}


def landmarks_from_arrays(arrays: Arrays, layout: Layout) -> Located:
    stored = unnest("landmarks", arrays)
    if not stored:
        return Located.join([])
    landmarks = Located(**stored)
    expect(landmarks.times, np.int64, (None,))
    shape = landmarks.times.shape
    expect(landmarks.channels, np.int32, shape, within=(0, len(layout) - 1))
    expect(landmarks.log_sizes, np.float32, shape, within=(0, _MAX_LOG_SIZE))
    for values, positions_um in zip([landmarks.across_um, landmarks.depths_um], layout.positions_um.T):
        limits_um = (positions_um.min() - _MAX_DISTANCE_UM, positions_um.max() + _MAX_DISTANCE_UM)
        expect(values, np.float32, shape, within=limits_um)
    return landmarks
