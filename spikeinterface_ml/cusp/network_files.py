"""Describing, building and loading networks of either architecture."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.networks import seeded, set_weights
from ..core.storage import Arrays, read_model, reading
from .network import SHIPPED, LeanNetwork
from .paper.checkpoints import read_authors_checkpoint
from .paper.network import PaperNetwork

Network = LeanNetwork | PaperNetwork
NETWORK_KIND = "cusp_network"
_WINDOW_RANGE = (200, 3000)


def describe(network: Network) -> dict[str, Any]:
    raw_units = isinstance(network, PaperNetwork) and network.raw_units
    return {"architecture": network.architecture, "window": network.window, "raw_units": raw_units}


def build_network(description: dict[str, Any], weights: Arrays | None, *, seed: int = 0) -> Network:
    architecture = description["architecture"]
    window = description["window"]
    shortest, longest = _WINDOW_RANGE
    is_valid_window = type(window) is int and window % 4 == 0 and shortest <= window <= longest
    if architecture not in ("lean", "paper") or not is_valid_window:
        raise ValueError(f"no network is {architecture!r} with a window of {window!r}")
    with seeded(seed):
        network = (
            LeanNetwork() if architecture == "lean" else PaperNetwork(window, raw_units=bool(description["raw_units"]))
        )
    if weights is not None:
        set_weights(network, weights)
    network.eval()
    return network


def load_network(location: str | Path | None) -> Network:
    """The shipped network, a folder that `train` wrote, or one of the authors' .pth files."""
    path = SHIPPED if location is None else Path(location)
    if not path.exists():
        raise InputError(
            f"network={str(path)!r} does not exist. Name a trained folder or one of the authors' .pth files."
        )
    with reading(path):
        description, weights = read_model(path, (NETWORK_KIND,)) if path.is_dir() else read_authors_checkpoint(path)
        return build_network(description, weights)
