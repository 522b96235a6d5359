"""Training the network on windows, with the paper's sample jitter and voltage reversal."""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from ...core.jobs import Job
from ...core.networks import choose_device, torch_threads
from ...core.training import train_network
from ..network_files import Network
from .recipe import NetworkRecipe
from .windows import COUNTS, Windows, jitter_steps

_OUTPUT_WEIGHTS = (1.0, 12.0)  # tuned: an onset covers far fewer steps than the inside of a complex spike


def _augmented(windows: Windows, network: Network, recipe: NetworkRecipe, rng: np.random.Generator) -> Windows:
    jitter = jitter_steps(network)
    start = int(rng.integers(2 * jitter + 1)) if recipe.sample_jitter else jitter
    windows = windows.cropped(start, network.window)
    inputs = windows.inputs.copy()
    if recipe.voltage_reversal:
        inputs[::2] = -inputs[::2]
    return Windows(inputs, windows.targets)


def _losses(network: Network, windows: Windows) -> torch.Tensor:
    """Of each window, cut to the network's length around its middle."""
    windows = windows.cropped((windows.inputs.shape[-1] - network.window) // 2, network.window)
    device = next(network.parameters()).device
    inputs = torch.from_numpy(windows.inputs).to(device).float()
    targets = torch.from_numpy(windows.targets).to(device).float()
    weights = targets[:, COUNTS, None] * torch.tensor(_OUTPUT_WEIGHTS, device=device)[: network.outputs, None]
    errors = functional.binary_cross_entropy_with_logits(
        network(inputs), targets[:, : network.outputs], reduction="none"
    )
    return (errors * weights).sum(dim=1).mean(dim=1)


def evaluate(network: Network, windows: Windows) -> torch.Tensor:
    """The loss of each window, without learning."""
    network.eval()
    if not len(windows):
        return torch.empty(0)
    batches = np.array_split(np.arange(len(windows)), 1 + len(windows) // network.batch)
    with torch.no_grad():
        return torch.cat([_losses(network, windows.select(rows)) for rows in batches])


def fit_network(
    network: Network, *, next_batch: Callable[[], Windows], validation: Windows, recipe: NetworkRecipe, job: Job
) -> None:
    rng = np.random.default_rng(recipe.seed)

    def batch_loss() -> torch.Tensor:
        windows = _augmented(next_batch(), network, recipe, rng)
        network.train()  # drawing a batch may have evaluated it
        return _losses(network, windows).mean()

    with job.stage("training"), torch_threads(recipe.threads):
        network.to(choose_device(recipe.device))
        train_network(
            network,
            batch_loss=batch_loss,
            validation_loss=lambda: evaluate(network, validation).mean(),
            recipe=recipe,
            job=job,
        )
        network.cpu()
