"""Telling a recording's format from its path."""

from pathlib import Path

_BY_SUFFIX = {
    ".bin": "binary",
    ".dat": "binary",
    ".raw": "binary",
    ".rhd": "intan",
    ".rhs": "intan",
    ".ns4": "blackrock",
    ".ns5": "blackrock",
    ".ns6": "blackrock",
    ".nwb": "nwb",
    ".brw": "biocam",
    ".plx": "plexon",
    ".pl2": "plexon2",
    ".smr": "spike2",
    ".smrx": "ced",
    ".rec": "spikegadgets",
    ".abf": "axon",
    ".nex": "neuroexplorer",
    ".nix": "nix",
    ".zarr": "spikeinterface",
}
_BY_CONTENT = {
    "si_folder.json": "spikeinterface",
    "*.continuous": "openephyslegacy",
    "structure.oebin": "openephysbinary",
    "experiment*/recording*/structure.oebin": "openephysbinary",
    "Record Node*/experiment*/recording*/structure.oebin": "openephysbinary",
    "Record Node*/*.continuous": "openephyslegacy",
    "*.ap.meta": "spikeglx",
    "*_imec*/*.ap.meta": "spikeglx",
    "*.ncs": "neuralynx",
    "*.tsq": "tdt",
    "raw.mda": "mda",
}


def guess_format(path: Path) -> str | None:
    """The name of SpikeInterface's reader for it."""
    if path.name.endswith(".raw.h5"):
        return "maxwell"
    if path.is_dir() and path.suffix != ".zarr":
        for pattern, name in _BY_CONTENT.items():
            if any(path.glob(pattern)):
                return name
        return None
    if path.suffix in (".bin", ".meta") and path.with_suffix(".meta").exists():
        return "spikeglx"
    return _BY_SUFFIX.get(path.suffix.lower())
