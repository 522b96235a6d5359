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
    ".ncs": "neuralynx",
    ".oebin": "openephysbinary",
    ".nwb": "nwb",
    ".brw": "biocam",
    ".plx": "plexon",
    ".pl2": "plexon2",
    ".smr": "spike2",
    ".smrx": "ced",
    ".rec": "spikegadgets",
    ".mpx": "alphaomega",
    ".lsx": "alphaomega",
    ".set": "axona",
    ".abf": "axon",
    ".nex": "neuroexplorer",
    ".nix": "nix",
    ".zarr": "spikeinterface",
}
_BY_CONTENT = {
    "si_folder.json": "spikeinterface",
    "*.continuous": "openephyslegacy",
    "structure.oebin": "openephysbinary",
    "recording*/structure.oebin": "openephysbinary",
    "experiment*/recording*/structure.oebin": "openephysbinary",
    "Record*Node*/experiment*/recording*/structure.oebin": "openephysbinary",
    "Record*Node*/*.continuous": "openephyslegacy",
    "*.ap.meta": "spikeglx",
    "*_imec*/*.ap.meta": "spikeglx",
    "*.nidq.meta": "spikeglx",
    "info.rh[ds]": "intan",
    "*.[nN][cC][sS]": "neuralynx",
    "*.mpx": "alphaomega",
    "*.tsq": "tdt",
    "raw.mda": "mda",
}
_HDF5_BY_ENTRY = {
    "McsHdf5ProtocolType": "mcsh5",
    "wells": "maxwell",
    "mapping": "maxwell",
    "3BRecInfo": "biocam",
    "ExperimentSettings": "biocam",
    "nwb_version": "nwb",
    "recordings": "mearec",
}
_HEADER_BYTES = 5000


def has_binary_suffix(path: Path) -> bool:
    return _BY_SUFFIX.get(path.suffix.lower()) == "binary"


def _starts_with(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_HEADER_BYTES)
    except OSError:
        return b""


def _hdf5_format(path: Path) -> str | None:
    import h5py

    try:
        with h5py.File(path) as file:
            return next((name for entry, name in _HDF5_BY_ENTRY.items() if entry in file or entry in file.attrs), None)
    except OSError:
        return None


def _binary_format(path: Path) -> str:
    """Samples are often described by a header, or by a file beside them."""
    if path.with_suffix(".set").exists():
        return "axona"
    if path.name == "amplifier.dat" and any(path.parent.glob("info.rh[ds]")):
        return "intan"
    if path.name == "continuous.dat" and any((folder / "structure.oebin").exists() for folder in path.parents[2:3]):
        return "openephysbinary"
    if b"<acquisitionSystem>" in _starts_with(path.with_suffix(".xml")):
        return "neuroscope"
    return "mcsraw" if _starts_with(path).startswith(b"MC_DataTool") else "binary"


def guess_format(path: Path) -> str | None:
    """The name of SpikeInterface's reader for it. A folder that merely holds recordings has none."""
    if path.is_dir() and path.suffix != ".zarr":
        return next((name for pattern, name in _BY_CONTENT.items() if any(path.glob(pattern))), None)
    if path.name.endswith(".raw.h5"):
        return "maxwell"
    if path.suffix.lower() in (".h5", ".hdf5"):
        return _hdf5_format(path)
    if path.suffix in (".bin", ".meta") and path.with_suffix(".meta").exists():
        return "spikeglx"
    return _binary_format(path) if has_binary_suffix(path) else _BY_SUFFIX.get(path.suffix.lower())
