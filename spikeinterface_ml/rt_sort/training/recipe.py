"""The settings of a training run."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from ...core.training import Recipe


class DetectorRecipe(Recipe):
    min_waveform_size: float = Field(3.0, gt=0, description="Least size, in noise, of a waveform from a user's unit.")
    architecture: Literal["lean", "paper"] = Field("lean", description="The default network, or the paper's.")
    paper_rate_khz: int = Field(20, ge=10, le=100, description="The paper's network's rate, on the simulator.")


SHIPPED_RECIPE = DetectorRecipe(epochs=40, steps_per_epoch=500, batch_size=32, learning_rate=0.006, schedule="cosine")
_USER_RECIPE = DetectorRecipe(epochs=60, steps_per_epoch=100, batch_size=128, learning_rate=0.002)
# As for the paper's array, whose epochs had 20 examples for each of about 400 waveforms.
_PAPER_RECIPE = DetectorRecipe(
    architecture="paper", epochs=200, steps_per_epoch=8000, batch_size=1, optimizer="sgd", learning_rate=0.000776
)


def resolve_recipe(given: Mapping[str, Any], *, has_recordings: bool) -> DetectorRecipe:
    """What a user gave, on top of the usual recipe for that network and those examples."""
    usual = _USER_RECIPE if has_recordings else SHIPPED_RECIPE
    if given.get("architecture") == "paper":
        usual = _PAPER_RECIPE
    return DetectorRecipe.checked({**usual.model_dump(), **given})
