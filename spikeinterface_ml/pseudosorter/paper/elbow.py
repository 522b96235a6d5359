"""The paper's estimate of the number of units."""

import numpy as np

from ..density import kmeans

_MIN_SPIKES_PER_CLASS = 10
_RESTARTS = 3


def elbow(points: np.ndarray, *, most: int, rng: np.random.Generator) -> int:
    """The number of classes at which the k-means error lies furthest below its chord."""
    candidates = list(range(2, min(most, len(points) // _MIN_SPIKES_PER_CLASS) + 1))
    if len(candidates) < 3:  # a chord needs a point between its ends
        return 1
    errors = np.array([kmeans(points, classes=classes, restarts=_RESTARTS, rng=rng).inertia_ for classes in candidates])
    chord = np.linspace(errors[0], errors[-1], len(errors))
    return candidates[np.argmax(chord - errors)]
