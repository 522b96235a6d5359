"""Reading the weights out of the authors' pickled networks, without running anything in them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.networks import read_checkpoint
from ...core.storage import Arrays

_AUTHORS_CLASSES = {
    "__main__": (
        "Unet_CSDetect_SingleOutput",
        "InceptionBlock2D_Time",
        "Up_InceptionBlock2D_Time",
        "SelfAttention2D",
        "Down_SelfAttention2D",
        "Up_SelfAttention2D",
    ),
    "torch.nn.modules.activation": ("ReLU", "Softmax"),
    "torch.nn.modules.batchnorm": ("BatchNorm2d",),
    "torch.nn.modules.container": ("ModuleList", "Sequential"),
    "torch.nn.modules.conv": ("Conv2d", "ConvTranspose2d"),
    "torch.nn.modules.linear": ("Linear",),
    "torch.nn.modules.pooling": ("MaxPool2d", "MaxUnpool2d"),
}
# Empty classes take the place of the pickled ones: they hold the tensors and have no behaviour.
_STAND_INS = [(type(name, (), {}), f"{module}.{name}") for module, names in _AUTHORS_CLASSES.items() for name in names]
_UNUSED_LAYER = "output_bn1"
_MAX_DEPTH = 4
_MAX_CHILDREN = 64
_WINDOW_20_MS = 600
_WINDOW_50_MS = 1500


def _tensors(module: Any, prefix: str = "") -> Arrays:
    state = vars(module)
    if prefix.count(".") > _MAX_DEPTH or len(state["_modules"]) > _MAX_CHILDREN:
        raise ValueError("it has more layers than the authors' network")
    members = {**state["_parameters"], **state["_buffers"]}
    arrays = {
        prefix + name: value.detach().numpy() for name, value in members.items() if isinstance(value, torch.Tensor)
    }
    for name, child in state["_modules"].items():
        arrays |= _tensors(child, f"{prefix}{name}.")
    return arrays


def read_authors_checkpoint(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The network's description and its weights."""
    tensors = _tensors(read_checkpoint(path, _STAND_INS))
    weights = {name: array for name, array in tensors.items() if not name.startswith(_UNUSED_LAYER)}
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise ValueError("it holds weights that are not numbers")
    # The checkpoints do not say which window they were trained on; only their names do.
    window = _WINDOW_20_MS if "20ms" in path.name else _WINDOW_50_MS
    return {"architecture": "paper", "window": window, "raw_units": True}, weights
