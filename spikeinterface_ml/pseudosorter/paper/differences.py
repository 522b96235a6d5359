"""The paper's features: the differences between samples, each scaled to run from 0 to 1 over all spikes."""

import numpy as np


def differences(snippets: np.ndarray) -> np.ndarray:
    return np.diff(snippets, axis=2)


def min_max_scaling(features: np.ndarray) -> np.ndarray:
    """The offset and the factor of each feature."""
    spread = np.ptp(features, axis=0)
    return np.stack([features.min(axis=0), 1 / np.where(spread > 0, spread, 1)])
