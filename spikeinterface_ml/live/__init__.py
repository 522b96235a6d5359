"""Sorting live with RT-Sort. The network sources and the publisher need the extra `live`."""

from .calibration import calibrate
from .lsl import LSLSource
from .open_ephys import OpenEphysSource
from .publisher import SpikeSubscriber
from .replay import ReplaySource
from .sorter import LiveSorter
from .spikeglx import SpikeGLXSource

__all__ = [
    "LSLSource",
    "LiveSorter",
    "OpenEphysSource",
    "ReplaySource",
    "SpikeGLXSource",
    "SpikeSubscriber",
    "calibrate",
]
