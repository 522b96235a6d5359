"""Training the network on windows, with the paper's three augmentations."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from pydantic import Field

from ...core.jobs import Job
from ...core.networks import choose_device, torch_threads
from ...core.training import Recipe, train_network
from ..network_files import Network
from .examples import Windows, cut_windows, jitter_steps, simulated_block

_ONSET_WEIGHT = 12.0
_POOL_WINDOWS, _USES = 60_000, 5
_EMPTY_SEEN, _EMPTY_HARD, _EMPTY_RANDOM = 400, 35, 35


class NetworkRecipe(Recipe):
    architecture: Literal["lean", "paper"] = Field("lean", description="The default network, or the paper's.")
    paper_window_ms: Literal[20, 50] = Field(50, description="The window of the paper's network.")
    channel_drift: bool = Field(True, description="Also show each event from a neighbouring channel.")
    sample_jitter: bool = Field(True, description="Move events within the window.")
    voltage_reversal: bool = Field(True, description="Flip the sign of half the windows.")
    leave_one_out: bool = Field(True, description="With several recordings, also score each after training without it.")


SHIPPED_RECIPE = NetworkRecipe(epochs=60, steps_per_epoch=500, learning_rate=0.004, schedule="cosine")
USER_RECIPE = NetworkRecipe(epochs=30, steps_per_epoch=50)


def _augmented(windows: Windows, network: Network, recipe: NetworkRecipe, rng: np.random.Generator) -> Windows:
    jitter = jitter_steps(network)
    start = int(rng.integers(2 * jitter + 1)) if recipe.sample_jitter else jitter
    inputs = windows.inputs[..., start : start + network.window].copy()
    if recipe.voltage_reversal:
        inputs[::2] = -inputs[::2]
    return Windows(inputs, windows.targets[..., start : start + network.window])


def _losses(network: Network, windows: Windows) -> torch.Tensor:
    """Of each window, cut to the network's length around its middle."""
    start, device = (windows.inputs.shape[-1] - network.window) // 2, next(network.parameters()).device
    inputs, targets = (
        torch.from_numpy(part[..., start : start + network.window]).to(device).float()
        for part in (windows.inputs, windows.targets)
    )
    logits = network(inputs)
    outputs = logits.shape[1]
    weights = targets[:, 2:] * torch.tensor([1, _ONSET_WEIGHT], device=device)[:outputs, None]
    errors = torch.nn.functional.binary_cross_entropy_with_logits(logits, targets[:, :outputs], reduction="none")
    return (errors * weights).sum(dim=1).mean(dim=1)


def _evaluated(network: Network, windows: Windows) -> torch.Tensor:
    network.eval()
    with torch.no_grad():
        batches = np.array_split(np.arange(len(windows)), 1 + len(windows) // network.batch)
        return torch.cat([_losses(network, windows.select(rows)) for rows in batches if len(rows)] or [torch.empty(0)])


def fit_network(
    network: Network, batch: Callable[[], Windows], validation: Windows, recipe: NetworkRecipe, job: Job
) -> None:
    rng = np.random.default_rng(recipe.seed)

    def batch_loss() -> torch.Tensor:
        windows = _augmented(batch(), network, recipe, rng)
        network.train()
        return _losses(network, windows).mean()

    with job.stage("training"), torch_threads(recipe.threads):
        network.to(choose_device(recipe.device))
        train_network(network, batch_loss, lambda: _evaluated(network, validation).mean(), recipe, job)
        network.cpu()


class _SimulatedBatches:
    """Draws from a pool that new scenes keep renewing. Half of its empty windows are the hardest of their scene."""

    def __init__(self, network: Network, recipe: NetworkRecipe, rng: np.random.Generator) -> None:
        self._network, self._recipe, self._rng = network, recipe, rng
        self._pool: list[tuple[np.ndarray, np.ndarray]] = []
        self._added = self._drawn = 0

    def scene(self, most_empty: int) -> Windows:
        return cut_windows(
            *simulated_block(self._rng), self._network, self._recipe.channel_drift, most_empty, self._rng
        )

    def _add_scene(self) -> None:
        windows = self.scene(_EMPTY_SEEN)
        events, empty = np.flatnonzero(windows.has_event), np.flatnonzero(~windows.has_event)
        rest = empty[_EMPTY_RANDOM:]
        hardest = rest[np.argsort(-_evaluated(self._network, windows.select(rest)).cpu().numpy())[:_EMPTY_HARD]]
        kept = windows.select(np.r_[events, empty[:_EMPTY_RANDOM], hardest])
        self._pool = [*self._pool, *zip(kept.inputs, kept.targets)][-_POOL_WINDOWS:]
        self._added += len(kept)

    def __call__(self) -> Windows:
        self._drawn += self._recipe.batch_size
        while self._added < max(self._drawn / _USES, min(self._drawn, _POOL_WINDOWS / 5)):
            self._add_scene()
        inputs, targets = zip(
            *(self._pool[row] for row in self._rng.integers(len(self._pool), size=self._recipe.batch_size))
        )
        return Windows(np.stack(inputs), np.stack(targets))


def train_on_simulation(network: Network, recipe: NetworkRecipe, job: Job) -> None:
    batches = _SimulatedBatches(network, recipe, np.random.default_rng(recipe.seed))
    with job.stage("examples"):
        validation = Windows.join([batches.scene(100) for _ in range(min(40, 2 * recipe.epochs))])
    fit_network(network, batches, validation, recipe, job)
