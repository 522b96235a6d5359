"""Training the network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording, BaseSorting
from torch import nn

from ...core.jobs import Job
from ...core.training import save_trained
from ..network import LeanNetwork
from ..network_files import NETWORK_KIND, Network, build_network, describe, load_network
from ..paper.blocks import PAPER_RATE_HZ
from .labelled import train_on_recordings
from .recipe import NetworkRecipe
from .simulated import train_on_simulation


def _use_stored_statistics(layer: nn.Module, _inputs: Any) -> None:
    layer.eval()


def _for_fine_tuning(network: Network) -> Network:
    """Within a few steps, the statistics of one cell would replace those of all that the network has seen."""
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm1d):
            layer.register_forward_pre_hook(_use_stored_statistics)
    return network


def _starting_network(recipe: NetworkRecipe, start_from: Path | None) -> Network:
    if start_from is not None:
        return _for_fine_tuning(load_network(start_from))
    window = (
        round(recipe.paper_window_ms * PAPER_RATE_HZ / 1000) if recipe.architecture == "paper" else LeanNetwork.window
    )
    description = {"architecture": recipe.architecture, "window": window, "raw_units": False}
    return build_network(description, weights=None, seed=recipe.seed)


def train_cusp(
    folder: Path,
    *,
    recipe: NetworkRecipe,
    labelled: Sequence[tuple[BaseRecording, BaseSorting]],
    start_from: Path | None,
    job: Job,
) -> dict[str, Any]:
    """Train on the labelled recordings, or on the simulator if there are none; save the network; return its scores."""
    network = _starting_network(recipe, start_from)
    scores = []
    if labelled:
        scores = train_on_recordings(network, labelled, recipe, job)
    else:
        train_on_simulation(network, recipe, job)
    description = {**describe(network), "leave_one_out": scores}
    save_trained(
        folder,
        network,
        kind=NETWORK_KIND,
        description=description,
        recipe=recipe,
        from_recordings=bool(labelled),
        fine_tuned=start_from is not None,
    )
    return description
