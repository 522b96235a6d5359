"""Recordings with known spikes, for training, tests, benchmarks and the demo.

The ranges that values are drawn from stand where they are drawn. They were chosen by eye to cover, and to exceed,
the variety of real waveforms. A change to any draw, or to their order, changes every seeded recording.
"""

from .cerebellum import cerebellar_recording
from .recordings import dense_recording, sparse_recording

__all__ = ["cerebellar_recording", "dense_recording", "sparse_recording"]
