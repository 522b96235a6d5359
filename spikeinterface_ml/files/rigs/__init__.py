"""For each format, a function from a path and the user's reader options to the streams there."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..streams import Stream
from . import axona, general, hdf5, open_ephys, spikeglx, timestamped

Lister = Callable[[Path, dict[str, Any]], list[Stream]]

_LISTERS: dict[str, Lister] = {
    "alphaomega": general.alphaomega_streams,
    "axona": axona.streams,
    "binaryfolder": general.saved_streams,
    "biocam": hdf5.biocam_streams,
    "blackrock": timestamped.blackrock_streams,
    "intan": general.intan_streams,
    "maxwell": hdf5.maxwell_streams,
    "mcsh5": hdf5.mcs_streams,
    "mcsraw": general.mcs_raw_streams,
    "neuralynx": timestamped.neuralynx_streams,
    "nwb": hdf5.nwb_streams,
    "openephys": open_ephys.streams,
    "openephysbinary": open_ephys.binary_streams,
    "openephyslegacy": open_ephys.legacy_streams,
    "spikeglx": spikeglx.streams,
    "spikeinterface": general.saved_streams,
    "zarr": general.saved_streams,
}


def lister_of(format_name: str) -> Lister:
    return _LISTERS.get(format_name) or partial(general.streams_by_format, format_name)
