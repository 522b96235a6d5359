"""The settings of a training run."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from ...core.training import Recipe


class NetworkRecipe(Recipe):
    architecture: Literal["lean", "paper"] = Field("lean", description="The default network, or the paper's.")
    paper_window_ms: Literal[20, 50] = Field(50, description="The window of the paper's network.")
    channel_drift: bool = Field(True, description="Also show each event from a neighbouring channel.")
    sample_jitter: bool = Field(True, description="Move events within the window.")
    voltage_reversal: bool = Field(True, description="Flip the sign of half the windows.")
    leave_one_out: bool = Field(True, description="With several recordings, also score each after training without it.")


SHIPPED_RECIPE = NetworkRecipe(epochs=120, steps_per_epoch=500, learning_rate=0.004, schedule="cosine")
_USER_RECIPE = NetworkRecipe(epochs=30, steps_per_epoch=50)


def resolve_recipe(given: Mapping[str, Any], *, has_recordings: bool) -> NetworkRecipe:
    """What a user gave, on top of the usual recipe for those examples."""
    usual = _USER_RECIPE if has_recordings else SHIPPED_RECIPE
    return NetworkRecipe.checked({**usual.model_dump(), **given})
