"""Sorting live with RT-Sort. The network sources and the publisher need the extra `live`."""

from .calibration import calibrate
from .lsl import LSLSource
from .open_ephys import OpenEphysSource
from .outputs import OpenEphysOutput, SpikeGLXOutput
from .publisher import SpikeSubscriber
from .replay import ReplaySource
from .sorter import LiveSorter
from .spikeglx import SpikeGLXSource
from .trigger import Trigger

__all__ = [
    "LSLSource",
    "LiveSorter",
    "OpenEphysOutput",
    "OpenEphysSource",
    "ReplaySource",
    "SpikeGLXOutput",
    "SpikeGLXSource",
    "SpikeSubscriber",
    "Trigger",
    "calibrate",
]
