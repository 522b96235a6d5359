"""Which spans of a whole recording units are learnt from, and in which order."""

import numpy as np

from ...signal.motion.field import Field
from ...signal.source import Source
from ...signal.spans import Span
from .sample import span_samples

# Tuned. All of a recording is learnt from up to the first length, and a share of the rest up to the second.
_WHOLE_UP_TO_S = 600.0
_SHARE_OF_REST = 0.25
_MAX_LEARNT_S = 1800.0


def _spread(spans: list[Span], count: int) -> list[Span]:
    if len(spans) <= count:
        return spans
    return [spans[index] for index in np.linspace(0, len(spans) - 1, count).round().astype(int)]


def span_count(source: Source, duration_s: float) -> int:
    return int(np.ceil(duration_s * source.rate_hz / span_samples(source)))


def spans_throughout(spans: list[Span], source: Source) -> list[Span]:
    """All of them, or an even sample if they are too long to learn from."""
    learnt_s = _WHOLE_UP_TO_S + _SHARE_OF_REST * max(source.seconds(spans) - _WHOLE_UP_TO_S, 0)
    return _spread(spans, span_count(source, min(learnt_s, _MAX_LEARNT_S)))


def steadiest_spans(spans: list[Span], source: Source, field: Field, *, count: int) -> list[Span]:
    """Those in which the tissue lies nearest to its median place; the first ones if it is still."""
    ends = np.array([source.timeline_range(span) for span in spans]) - [0, 1]
    distances_um = sum(np.abs(field.at_anchors(times)).sum(axis=1) for times in ends.T)
    return [spans[index] for index in np.sort(np.argsort(distances_um, kind="stable")[:count])]


def widened(first: list[Span], spans: list[Span], *, count: int) -> list[Span]:
    """The first spans, and then others from all over the recording, up to that count."""
    taken = set(first)
    return first + _spread([span for span in spans if span not in taken], max(count - len(first), 0))
