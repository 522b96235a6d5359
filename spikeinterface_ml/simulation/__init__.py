"""Recordings with known spikes, for training, tests, benchmarks and the demo."""

from .cerebellum import cerebellar_recording
from .recordings import dense_recording, sparse_recording

__all__ = ["cerebellar_recording", "dense_recording", "sparse_recording"]
