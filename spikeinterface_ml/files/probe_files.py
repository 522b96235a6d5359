"""Probe files: probeinterface's JSON, .prb, and Kilosort's channel maps."""

import ast
import json
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup

from ..core.errors import InputError
from .text import MAX_CONFIG_BYTES, check_file, read_text

_PRB_CONVERSIONS = ("list", "np.float64", "np.int64", "np.int32", "np.float32")
_MAX_PRB_RANGE = 100_000
_SHANK_GAP_UM = 200
_CHANNEL_MAP_NAMES = ("chanMap", "chanMap0ind", "xcoords", "ycoords", "kcoords", "connected")
_CONTACT_RADIUS_UM = 5  # most files give none, and sorting does not use it


def _prb_value(node: ast.expr, names: dict[str, Any]) -> Any:
    """A .prb file is Python, which probeinterface would run. This reads its literals and ranges instead."""
    if isinstance(node, ast.Dict):
        return {_prb_value(key, names): _prb_value(value, names) for key, value in zip(node.keys, node.values) if key}
    if isinstance(node, ast.List | ast.Tuple):
        return [_prb_value(item, names) for item in node.elts]
    if isinstance(node, ast.Name):
        return names[node.id]
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function == "range":
            bounds = [_prb_value(argument, names) for argument in node.args]
            return list(range(*bounds)[:_MAX_PRB_RANGE])
        if function in _PRB_CONVERSIONS:
            return _prb_value(node.args[0], names)
    return ast.literal_eval(node)


def _add_probe(group: ProbeGroup, positions_um: Any, channels: Any, *, shanks: np.ndarray | None = None) -> None:
    probe = Probe(ndim=2)
    probe.set_contacts(positions_um, shapes="circle", shape_params={"radius": _CONTACT_RADIUS_UM}, shank_ids=shanks)
    probe.set_device_channel_indices(channels)
    group.add_probe(probe)


def _read_prb(text: str) -> ProbeGroup:
    names: dict[str, Any] = {}
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.Assign):
            names[ast.unparse(statement.targets[0])] = _prb_value(statement.value, names)
    group = ProbeGroup()
    for shank in names["channel_groups"].values():
        _add_probe(group, [shank["geometry"][channel] for channel in shank["channels"]], shank["channels"])
    return group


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
    positions_um = positions_um[is_connected]
    if len(np.unique(positions_um, axis=0)) < len(positions_um):  # as where each tetrode has the same four places
        positions_um[:, 0] += shanks * (np.ptp(positions_um[:, 0]) + _SHANK_GAP_UM)
    group = ProbeGroup()
    _add_probe(group, positions_um, channels[is_connected], shanks=shanks.astype(str))
    return group


def _read_mat(path: Path) -> dict[str, Any]:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return scipy.io.loadmat(path, variable_names=_CHANNEL_MAP_NAMES)
    with h5py.File(path) as file:  # MATLAB's version 7.3
        return {name: file[name][()] for name in _CHANNEL_MAP_NAMES if name in file}


def _read_json(text: str) -> ProbeGroup:
    values = json.loads(text)
    if "chanMap" not in values:
        return ProbeGroup.from_dict(values)
    return _from_channel_map(values | {"xcoords": values["xc"], "ycoords": values["yc"]}, first_channel=0)


def read_probe(path: Path) -> ProbeGroup:
    suffix = path.suffix.lower()
    check_file(path, MAX_CONFIG_BYTES)
    text = "" if suffix == ".mat" else read_text(path)
    try:
        if suffix == ".mat":
            group = _from_channel_map(_read_mat(path), first_channel=1)
        else:
            group = _read_prb(text) if suffix == ".prb" else _read_json(text)
        if not group.get_contact_count():
            raise ValueError("no connected channel")
    except Exception as error:
        raise InputError(
            f"{path} is not a probe file ({error!r:.200}). Use probeinterface's JSON, a Kilosort channel map, "
            "or a .prb file of plain values."
        ) from None
    return group
