"""Loading networks: our own folders, and the authors' checkpoints."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..core.errors import InputError
from ..core.networks import read_checkpoint, seeded, set_weights
from ..core.storage import Arrays, read_model, reading
from .network import SHIPPED, LeanNetwork
from .paper.network import PaperNetwork

Network = LeanNetwork | PaperNetwork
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
_MAX_DEPTH, _MAX_CHILDREN = 4, 64


def describe(network: Network) -> dict[str, Any]:
    raw_units = isinstance(network, PaperNetwork) and network.raw_units
    return {"architecture": network.architecture, "window": network.window, "raw_units": raw_units}


def build_network(description: dict[str, Any], weights: Arrays | None, seed: int = 0) -> Network:
    architecture, window = description["architecture"], description["window"]
    if architecture not in ("lean", "paper") or type(window) is not int or window % 4 or not 200 <= window <= 3000:
        raise ValueError(f"no network is {architecture!r} with a window of {window!r}")
    with seeded(seed):
        network = LeanNetwork() if architecture == "lean" else PaperNetwork(window, bool(description["raw_units"]))
    if weights is not None:
        set_weights(network, weights)
    network.eval()
    return network


def _tensors(module: Any, prefix: str = "") -> Arrays:
    state = vars(module)
    if prefix.count(".") > _MAX_DEPTH or len(state["_modules"]) > _MAX_CHILDREN:
        raise ValueError("it has more layers than the authors' network")
    own = {**state["_parameters"], **state["_buffers"]}
    arrays = {prefix + name: value.detach().numpy() for name, value in own.items() if isinstance(value, torch.Tensor)}
    for name, child in state["_modules"].items():
        arrays |= _tensors(child, f"{prefix}{name}.")
    return arrays


def load_network(location: str | Path | None) -> Network:
    """The shipped network, a folder that `train` wrote, or one of the authors' .pth files."""
    path = SHIPPED if location is None else Path(location)
    if not path.exists():
        raise InputError(
            f"network={str(path)!r} does not exist. Name a trained folder or one of the authors' .pth files."
        )
    with reading(path):
        if path.is_dir():
            return build_network(*read_model(path, ("cusp_network",)))
        # The checkpoints do not say which window they were trained on; only their names do.
        description = {"architecture": "paper", "window": 600 if "20ms" in path.name else 1500, "raw_units": True}
        weights = {
            name: value
            for name, value in _tensors(read_checkpoint(path, _STAND_INS)).items()
            if not name.startswith("output_bn1")
        }
        if not all(np.isfinite(value).all() for value in weights.values()):
            raise ValueError("it holds weights that are not numbers")
        return build_network(description, weights)
