"""A later recording's motion, counted from where the tissue lay in a fitted one."""

from dataclasses import replace

import numpy as np

from ..geometry import Layout
from .estimate import MotionEstimate
from .field import Field
from .locate import Located
from .pattern import Pattern
from .tracker import REACH_UM

_MIN_GAIN = 0.5  # chosen: in log-likelihood for each peak; other cells would fit a little better at some shift too


def _offset_um(later: Located, earlier: Located) -> int:
    pattern = Pattern.of_landmarks(earlier, margin_um=REACH_UM)
    count = len(later.times)
    scores = np.zeros((1, 2 * REACH_UM + 1), np.float32)
    pattern.scores(later, np.zeros(count), bins=np.zeros(count, np.int64), weights=np.ones(count) / count, out=scores)
    gains = scores[0] - scores[0, REACH_UM]
    return int(gains.argmax()) - REACH_UM if gains.max() > _MIN_GAIN else 0


def field_from(later: MotionEstimate, *, earlier: MotionEstimate, layout: Layout) -> Field:
    shifts_um = later.field.shifts_um.copy()
    later_groups = layout.group_indices[later.landmarks.channels]
    earlier_groups = layout.group_indices[earlier.landmarks.channels]
    for group in np.intersect1d(later_groups, earlier_groups):
        shifts_um[:, later.field.anchors.groups == group] += _offset_um(
            later.landmarks.select(later_groups == group), earlier.landmarks.select(earlier_groups == group)
        )
    return replace(later.field, shifts_um=shifts_um)
