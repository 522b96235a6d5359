"""The supervised training loop of RT-Sort's detector and CUSP's network."""

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import Field

from .errors import InputError, logger
from .jobs import Job
from .networks import weights_of
from .params import Settings, SorterParams
from .storage import write_model

# From the RT-Sort paper.
_SGD_MOMENTUM = 0.85
_EPOCHS_BEFORE_SLOWING = 5
_SLOWING_FACTOR = 0.4
_EPOCHS_BEFORE_STOPPING = 10
# Ours, against divergence: the cosine schedule ramps up over its first thirtieth, and gradients are clipped.
_WARM_UP_SPEED = 30
_MAX_GRADIENT_NORM = 5.0


class Recipe(Settings):
    """What every training recipe holds."""

    seed: int = Field(1000, ge=0, lt=2**32, description="Seed of the examples and the initial weights.")
    device: str = SorterParams.model_fields["device"]  # type: ignore[assignment]
    threads: int = Field(1, ge=1, description="Torch's threads. The weights depend on it in their last bits.")
    epochs: int = Field(20, ge=1, description="The most epochs.")
    steps_per_epoch: int = Field(100, ge=1, description="Batches between two validations.")
    batch_size: int = Field(96, ge=1, description="Examples in a batch.")
    optimizer: Literal["adam", "sgd"] = Field(
        "adam", description="'adam' is AdamW: plain Adam if `weight_decay` is 0. 'sgd' has a momentum of 0.85."
    )
    weight_decay: float = Field(0.01, ge=0, le=1, description="AdamW's.")
    learning_rate: float = Field(0.001, gt=0, le=1, description="The largest learning rate.")
    schedule: Literal["cosine", "plateau"] = Field(
        "plateau", description="'plateau' slows after 5 epochs without gain, stops after 10, and keeps the best epoch."
    )


def _optimizer(network: torch.nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    if recipe.optimizer == "sgd":
        return torch.optim.SGD(network.parameters(), recipe.learning_rate, momentum=_SGD_MOMENTUM)
    return torch.optim.AdamW(network.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay)


def _cosine_factor(step: int, steps: int) -> float:
    warm_up = min(1.0, _WARM_UP_SPEED * (step + 1) / steps)
    return warm_up * (1 + math.cos(math.pi * step / steps)) / 2


def train_network(
    network: torch.nn.Module,
    *,
    batch_loss: Callable[[], torch.Tensor],
    validation_loss: Callable[[], torch.Tensor],
    recipe: Recipe,
    job: Job,
) -> None:
    """Leaves the network in evaluation mode."""
    optimizer = _optimizer(network, recipe)
    rate_factor = 1.0
    best_loss = math.inf
    best_weights = None
    epochs_without_gain = 0
    for epoch in job.progress(range(recipe.epochs)):
        for step in range(epoch * recipe.steps_per_epoch, (epoch + 1) * recipe.steps_per_epoch):
            if recipe.schedule == "cosine":
                rate_factor = _cosine_factor(step, recipe.epochs * recipe.steps_per_epoch)
            optimizer.param_groups[0]["lr"] = recipe.learning_rate * rate_factor
            network.train()
            optimizer.zero_grad()
            batch_loss().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM)
            optimizer.step()

        network.eval()
        with torch.no_grad():
            loss = float(validation_loss())
        if not math.isfinite(loss):
            raise InputError(f"Training diverged in epoch {epoch + 1}. Lower learning_rate and train again.")
        logger.info("epoch %d: validation loss %.5f", epoch + 1, loss)
        if recipe.schedule != "plateau":
            continue

        if loss < best_loss:
            best_loss = loss
            best_weights = copy.deepcopy(network.state_dict())
            epochs_without_gain = 0
        else:
            epochs_without_gain += 1
        if epochs_without_gain == _EPOCHS_BEFORE_SLOWING:
            rate_factor *= _SLOWING_FACTOR
        if epochs_without_gain == _EPOCHS_BEFORE_STOPPING:
            break
    if best_weights is not None:
        network.load_state_dict(best_weights)


def save_trained(
    folder: Path,
    network: torch.nn.Module,
    *,
    kind: str,
    description: dict[str, Any],
    recipe: Recipe,
    from_recordings: bool,
    fine_tuned: bool,
) -> None:
    """Save weights together with where they came from."""
    origin = {
        "trained_on": "recordings" if from_recordings else "simulation",
        "fine_tuned": fine_tuned,
        "recipe": recipe.model_dump(),
    }
    write_model(folder, kind, description | origin, weights_of(network))
