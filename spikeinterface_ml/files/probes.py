"""Opening probe files, and attaching them to recordings."""

import ast
import json
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from .text import MAX_CONFIG_BYTES, read_text

_PRB_CONVERSIONS = ("list", "np.float64", "np.int64", "np.int32", "np.float32")
_MAX_PRB_RANGE = 100_000
_CONTACT_RADIUS_UM = 5  # a .prb file gives none, and sorting does not use it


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


def _read_prb(text: str) -> ProbeGroup:
    names: dict[str, Any] = {}
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.Assign):
            names[ast.unparse(statement.targets[0])] = _prb_value(statement.value, names)
    group = ProbeGroup()
    for shank in names["channel_groups"].values():
        probe = Probe(ndim=2)
        positions = [shank["geometry"][channel] for channel in shank["channels"]]
        probe.set_contacts(positions, shapes="circle", shape_params={"radius": _CONTACT_RADIUS_UM})
        probe.set_device_channel_indices(shank["channels"])
        group.add_probe(probe)
    return group


def read_probe(path: Path) -> ProbeGroup:
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        if path.suffix.lower() == ".prb":
            return _read_prb(text)
        return ProbeGroup.from_dict(json.loads(text))
    except Exception as error:
        raise InputError(
            f"{path} is not a probe file ({error!r:.200}). Use probeinterface's JSON, or a .prb file of plain values."
        ) from None


def _as_group(probe: Probe | ProbeGroup) -> ProbeGroup:
    if isinstance(probe, ProbeGroup):
        return probe
    group = ProbeGroup()
    group.add_probe(probe.copy())
    group.probes[0].device_channel_indices = probe.device_channel_indices  # a copy has no wiring
    return group


def attach_probe(recording: BaseRecording, probe: Probe | ProbeGroup) -> BaseRecording:
    """The channels that the probe is wired to, with it attached. An unwired probe follows the channel order."""
    group = _as_group(probe)
    count = recording.get_num_channels()
    if any(member.device_channel_indices is None for member in group.probes):
        contacts = group.get_contact_count()
        if contacts != count:
            raise InputError(f"The probe has {contacts} contacts and no wiring, for {count} channels. Add the wiring.")
        group.set_global_device_channel_indices(np.arange(count))
    wiring = np.concatenate([member.device_channel_indices for member in group.probes])
    connected = wiring[wiring >= 0]
    if wiring.max() >= count or len(set(connected)) < len(connected):
        raise InputError(
            f"The probe must be wired to distinct channels from 0 to {count - 1}; it has up to {wiring.max()}."
        )
    return recording.select_channels_with_probegroup(group)
