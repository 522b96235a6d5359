"""Probe files: probeinterface's JSON, .prb, tables of places, and Kilosort's channel maps."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup

from ..core.errors import InputError
from .configs import unique_pairs
from .prb import channel_groups_of
from .tables import read_table
from .text import MAX_CONFIG_BYTES, check_file, read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_PRB_BYTES = 4 * 2**20  # Python's parser needs some hundred times a file's size
_SHANK_GAP_UM = 200
_CHANNEL_MAP_NAMES = ("chanMap", "chanMap0ind", "xcoords", "ycoords", "kcoords", "connected")
_CONTACT_RADIUS_UM = 5  # most files give none, and sorting does not use it
_PLACE_COLUMNS = {"x_um": ("x", "xc", "xcoords"), "y_um": ("y", "yc", "ycoords")}
_OPTIONAL_COLUMNS = {
    "z_um": ("z",),
    "channel": ("channels", "chan", "ch", "channel_id", "channel_no", "channel_number", "chanmap"),
    "channel_index": ("device_channel_indices",),
    "group": ("group_id", "channel_group", "tetrode", "well", "kcoords", "probe_index"),
    "shank": ("shank_id", "shank_ids"),
    "connected": (),
    "si_units": (),
}
# Ignoring such a column would put channels in the wrong places or groups.
_UNCLEAR_COLUMNS = {"channel": "chan|^ch_|electrode|site|pin", "shank": "shank", "group": "group|tetrode|well"}


def _probe_of(positions_um: Any, channels: Any | None, groups: np.ndarray) -> ProbeGroup:
    """One probe, with a shank for each of the groups, which count from 0. Channel -1 is not connected."""
    if not len(groups) or (channels is not None and max(channels) < 0):
        raise ValueError("it has no connected channel")
    positions_um = np.array(positions_um, dtype=float)
    if positions_um.shape[1:] not in ((2,), (3,)) or not np.isfinite(positions_um).all():
        raise ValueError("each channel needs a place of two or three numbers")
    if len(np.unique(positions_um, axis=0)) < len(positions_um):  # as where each tetrode has the same four places
        positions_um[:, 0] += groups * (np.ptp(positions_um[:, 0]) + _SHANK_GAP_UM)
    places, counts = np.unique(positions_um, axis=0, return_counts=True)
    if counts.max() > 1:
        sharing = np.flatnonzero((positions_um == places[counts.argmax()]).all(axis=1))
        names = sharing if channels is None else np.array(channels, dtype=int)[sharing]
        raise ValueError(f"channels {names[0]} and {names[1]} have the same place")

    count, ndim = positions_um.shape
    probe = Probe(ndim=ndim)
    probe.set_contacts(
        positions_um,
        shapes="circle",
        shape_params={"radius": _CONTACT_RADIUS_UM},
        plane_axes=np.tile(np.eye(2, ndim), (count, 1, 1)),
        shank_ids=np.char.zfill(groups.astype(str), len(str(groups.max()))),  # they are sorted as text
    )
    if channels is not None:
        for channel, uses in Counter(channels).items():
            if channel < -1 or channel != int(channel):
                raise ValueError(f"channel {channel:g} is not a whole number from 0 up")
            if uses > 1 and channel != -1:
                raise ValueError(f"channel {channel:g} is listed twice")
        probe.set_device_channel_indices(np.array(channels, dtype=int))
    group = ProbeGroup()
    group.add_probe(probe)
    return group


def _places_in(name: Any, group: Any) -> list[Any]:
    """Of a .prb group's channels. A list of places may count by channel, or follow the group's own order."""
    if not isinstance(group, dict) or group.get("channels") is None or group.get("geometry") is None:
        raise ValueError(f"group {name} needs both 'channels' and 'geometry'")
    channels = list(group["channels"])
    places = group["geometry"]
    if not isinstance(places, dict):
        if len(places) == len(channels) and channels != sorted(channels) == list(range(len(places))):
            raise ValueError(f"the order of group {name}'s geometry is unclear; write it as {{channel: [x, y], ...}}")
        places = dict(zip(channels, places) if len(places) == len(channels) else enumerate(places))
    for channel in channels:
        if channel not in places:
            raise ValueError(f"channel {channel} has no place in the geometry of group {name}")
    return [places[channel] for channel in channels]


def _read_prb(text: str) -> ProbeGroup:
    groups = channel_groups_of(text)
    positions_um = [place for name, group in groups.items() for place in _places_in(name, group)]
    channels = [channel for group in groups.values() for channel in group["channels"]]
    sizes = [len(group["channels"]) for group in groups.values()]
    return _probe_of(positions_um, channels, np.repeat(np.arange(len(sizes)), sizes))


def _read_places(path: Path) -> ProbeGroup:
    table = read_table(
        path, _PLACE_COLUMNS, _OPTIONAL_COLUMNS, text=("group", "shank", "si_units"), unclear=_UNCLEAR_COLUMNS
    )
    if set(table.get("si_units", ())) - {"um"}:
        raise ValueError("its si_units are not um")
    channels = table.get("channel_index", table.get("channel"))
    if "channel_index" not in table and channels is not None and channels.min() == 1:
        raise ValueError(
            "its channels start at 1, and must count from 0. Subtract 1 or, if channel 0 is left out on purpose, "
            "name the column channel_index"
        )
    if "connected" in table:
        channels = np.where(table["connected"] > 0, np.arange(len(table["x_um"])) if channels is None else channels, -1)
    positions_um = np.column_stack([table[name] for name in ("x_um", "y_um", "z_um") if name in table])
    blank = [""] * len(positions_um)
    names = list(zip(table.get("group", blank), table.get("shank", blank)))
    in_order = sorted(set(names), key=lambda pair: [(len(part), part) for part in pair])  # 2 comes before 10
    return _probe_of(positions_um, channels, np.array([in_order.index(name) for name in names]))


def _from_channel_map(values: dict[str, Any], *, first_channel: int) -> ProbeGroup:
    """Kilosort's vectors. Channels that are not `connected` are left out, and `kcoords` are the shanks."""
    vectors = {name: np.ravel(value) for name, value in values.items()}
    if "chanMap" in vectors:
        channels = vectors["chanMap"].astype(int) - first_channel
    else:
        channels = vectors["chanMap0ind"].astype(int)
    if channels.min() < 0:
        raise ValueError(f"chanMap must count from {first_channel}")
    positions_um = np.c_[vectors["xcoords"], vectors["ycoords"]].astype(float)
    is_connected = vectors.get("connected", np.ones(len(channels))) > 0
    _, shanks = np.unique(vectors.get("kcoords", np.zeros(len(channels)))[is_connected], return_inverse=True)
    return _probe_of(positions_um[is_connected], channels[is_connected], shanks)


def _read_mat(path: Path) -> dict[str, Any]:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return scipy.io.loadmat(path, variable_names=_CHANNEL_MAP_NAMES)
    with h5py.File(path) as file:  # MATLAB's version 7.3
        return {name: file[name][()] for name in _CHANNEL_MAP_NAMES if name in file}


def _read_json(text: str) -> ProbeGroup:
    values = json.loads(text, object_pairs_hook=unique_pairs)
    if "chanMap" not in values:
        return ProbeGroup.from_dict(values)
    return _from_channel_map(values | {"xcoords": values["xc"], "ycoords": values["yc"]}, first_channel=0)


def read_probe(path: Path) -> ProbeGroup:
    suffix = path.suffix.lower()
    check_file(path, MAX_CONFIG_BYTES)
    try:
        if suffix == ".mat":
            group = _from_channel_map(_read_mat(path), first_channel=1)
        elif suffix == ".prb":
            group = _read_prb(read_text(path, _MAX_PRB_BYTES))
        elif suffix in TABLE_SUFFIXES:
            group = _read_places(path)
        else:
            group = _read_json(read_text(path))
        if not group.get_contact_count():
            raise ValueError("it has no channel")
        if not all(np.isfinite(probe.contact_positions.astype(float)).all() for probe in group.probes):
            raise ValueError("a place is not a number")
    except InputError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise InputError(f"{path} is not a probe file that can be used: {cause:.300}.") from None
    return group
