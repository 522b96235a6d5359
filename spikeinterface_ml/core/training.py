"""The supervised training loop of RT-Sort's detector and CUSP's network."""

import copy
import math
from collections.abc import Callable
from typing import Literal

import torch
from pydantic import Field

from .errors import InputError
from .jobs import Job, logger
from .params import Settings, SorterParams

_PLATEAU_EPOCHS, _PLATEAU_FACTOR, _STOP_EPOCHS = 5, 0.4, 10


class Recipe(Settings):
    """What every training recipe holds."""

    seed: int = Field(1000, ge=0, lt=2**32, description="Seed of the examples and the initial weights.")
    device: str = SorterParams.model_fields["device"]  # type: ignore[assignment]
    threads: int = Field(1, ge=1, description="Torch's threads. The weights depend on it in their last bits.")
    epochs: int = Field(20, ge=1, description="The most epochs.")
    steps_per_epoch: int = Field(100, ge=1, description="Batches between two validations.")
    batch_size: int = Field(96, ge=1, description="Examples in a batch.")
    optimizer: Literal["adam", "sgd"] = Field("adam", description="'sgd' has a momentum of 0.85.")
    learning_rate: float = Field(0.001, gt=0, le=1, description="The largest learning rate.")
    schedule: Literal["cosine", "plateau"] = Field(
        "plateau", description="'plateau' slows after 5 epochs without gain, stops after 10, and keeps the best epoch."
    )


def train_network(
    network: torch.nn.Module,
    batch_loss: Callable[[], torch.Tensor],
    validation_loss: Callable[[], torch.Tensor],
    recipe: Recipe,
    job: Job,
) -> list[float]:
    """Leaves the network in evaluation mode, and returns the validation loss after each epoch."""
    optimizer: torch.optim.Optimizer = torch.optim.AdamW(network.parameters(), recipe.learning_rate)
    if recipe.optimizer == "sgd":
        optimizer = torch.optim.SGD(network.parameters(), recipe.learning_rate, momentum=0.85)
    steps, factor, stale = recipe.epochs * recipe.steps_per_epoch, 1.0, 0
    losses: list[float] = []
    best = None
    for epoch in job.progress(range(recipe.epochs)):
        for step in range(epoch * recipe.steps_per_epoch, (epoch + 1) * recipe.steps_per_epoch):
            if recipe.schedule == "cosine":
                factor = min(1.0, 30 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.param_groups[0]["lr"] = recipe.learning_rate * factor
            network.train()
            optimizer.zero_grad()
            batch_loss().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0)
            optimizer.step()
        network.eval()
        with torch.no_grad():
            loss = float(validation_loss())
        if not math.isfinite(loss):
            raise InputError(f"Training diverged in epoch {epoch + 1}. Lower learning_rate and train again.")
        logger.info("epoch %d: validation loss %.5f", epoch + 1, loss)
        stale = 0 if loss < min(losses, default=math.inf) else stale + 1
        losses.append(loss)
        if recipe.schedule == "plateau":
            best = copy.deepcopy(network.state_dict()) if stale == 0 else best
            factor *= _PLATEAU_FACTOR if stale == _PLATEAU_EPOCHS else 1
            if stale == _STOP_EPOCHS:
                break
    if best is not None:
        network.load_state_dict(best)
    return losses
