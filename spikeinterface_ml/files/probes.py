"""Opening probe files."""

import ast
import json
from pathlib import Path
from typing import Any

import probeinterface

from ..core.errors import InputError
from .text import MAX_CONFIG_BYTES, read_text


def _prb_value(node: ast.expr, names: dict[str, Any]) -> Any:
    """A .prb file is Python, which probeinterface would run. This reads its literals and ranges instead."""
    if isinstance(node, ast.Dict):
        return {_prb_value(key, names): _prb_value(value, names) for key, value in zip(node.keys, node.values) if key}
    if isinstance(node, ast.List | ast.Tuple):
        return [_prb_value(item, names) for item in node.elts]
    if isinstance(node, ast.Name):
        return names[node.id]
    if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in (
        "range",
        "list",
        "np.float64",
        "np.int64",
        "np.int32",
        "np.float32",
    ):
        arguments = [_prb_value(argument, names) for argument in node.args]
        return list(range(*arguments)[:100_000]) if name == "range" else arguments[0]
    return ast.literal_eval(node)


def read_probe(path: Path) -> probeinterface.ProbeGroup:
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        if path.suffix.lower() != ".prb":
            return probeinterface.ProbeGroup.from_dict(json.loads(text))
        names: dict[str, Any] = {}
        for statement in ast.parse(text).body:
            if isinstance(statement, ast.Assign):
                names[ast.unparse(statement.targets[0])] = _prb_value(statement.value, names)
        group = probeinterface.ProbeGroup()
        for shank in names["channel_groups"].values():
            probe = probeinterface.Probe(ndim=2)
            probe.set_contacts(
                [shank["geometry"][channel] for channel in shank["channels"]],
                shapes="circle",
                shape_params={"radius": 5},
            )
            probe.set_device_channel_indices(shank["channels"])
            group.add_probe(probe)
        return group
    except Exception as error:
        raise InputError(
            f"{path} is not a probe file ({error!r:.200}). Use probeinterface's JSON, or a .prb file of plain values."
        ) from None
