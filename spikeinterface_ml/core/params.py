"""The parameters that every sorter takes, and how parameters are checked."""

import difflib
import os
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from .errors import InputError

CHUNK_NAMES = ("chunk_duration", "chunk_size", "chunk_memory", "total_memory")
JOB_NAMES = ("n_jobs", *CHUNK_NAMES, "progress_bar", "pool_engine", "mp_context", "max_threads_per_worker")
TIME_NAMES = ("stimulus_times_s", "exclude_periods_s")
CLEANING_NAMES = ("remove_hum", "remove_reference_noise", "remove_ripples", "find_artefacts", "watch_channels")
# What the default adds to the papers' handling of the signal.
PUBLISHED_SIGNAL = dict.fromkeys((*CLEANING_NAMES, "estimate_motion"), False)
_MIN_NAME_LIKENESS = 0.7  # chosen: a typing error stays above it, and another parameter's name below


def _plain(value: Any) -> Any:
    """Arrays, NumPy numbers and paths as the values that JSON has."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


class Settings(BaseModel):
    """A typed set of values that users give by name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_plain_values(cls, value: Any) -> Any:
        return _plain(value)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Validate, with errors that give the nearest valid name or the allowed range."""
        for name in values:
            if name not in cls.model_fields:
                nearest = difflib.get_close_matches(str(name).lower(), cls.model_fields, n=1, cutoff=_MIN_NAME_LIKENESS)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else "The sorter's page of the manual lists them."
                raise InputError(f"Unknown parameter {name!r}. {advice}")
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problems: dict[str, str] = {}
            for problem in error.errors():
                name = str(problem["loc"][0]) if problem["loc"] else ""
                text = problem["msg"].removeprefix("Value error, ")
                given = f"{name}={values.get(name)!r:.80}: " if name else ""
                problems.setdefault(name, f"{given}{text}{cls._range(name)}")
            raise InputError(f"Bad parameter: {'; '.join(problems.values())}.") from None

    @classmethod
    def _range(cls, name: str) -> str:
        rules = cls.model_fields[name].metadata if name in cls.model_fields else []
        signs = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}
        limits = [f"{sign} {getattr(rule, key)}" for rule in rules for key, sign in signs.items() if hasattr(rule, key)]
        return f" (allowed: {' and '.join(limits)})" if limits else ""


CPU_NAMES = ("auto", "cpu")


class SorterParams(Settings):
    """Parameters of all three sorters."""

    PAPER: ClassVar[dict[str, Any]] = PUBLISHED_SIGNAL
    SEEKS_SLOW_SPIKES: ClassVar[bool] = False  # such as complex spikes, which may be step-like, and do ring

    preset: Literal["default", "paper"] = Field(
        "default", description="'paper' runs the published method. Parameters that you set override the preset."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of all random choices. RT-Sort makes none.")
    device: str = Field(
        "auto",
        pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$",
        description="Where the networks run: 'cpu', 'cuda', 'cuda:N' or Apple's 'mps'. 'auto' is the CPU, since no GPU "
        "has been tried. A stream always uses the CPU.",
    )
    stimulus_times_s: list[float] | list[list[float]] | str | None = Field(
        None, description="Stimulus onsets on the recording's clock: a list, one list per segment, or a table's path."
    )
    stimulus_before_ms: float = Field(0.3, ge=0, le=1000, description="Time blanked before each stimulus.")
    stimulus_after_ms: float = Field(1.7, gt=0, le=10_000, description="Time blanked after each stimulus onset.")
    exclude_periods_s: list[tuple[float, float]] | list[list[tuple[float, float]]] | str | None = Field(
        None, description="(start, stop) periods to leave out: a list, one list per segment, or a table's path."
    )
    max_noise_ratio: float = Field(
        5.0, gt=1, description="Channels with more than this many times the typical channel's noise are left out."
    )
    remove_hum: bool = Field(True, description="Subtract the mains with its harmonics, and steady tones.")
    remove_reference_noise: bool = Field(True, description="Subtract noise that distant channels share, if they do.")
    remove_ripples: bool = Field(True, description="Subtract ripples and sharp waves, so that their spikes are found.")
    find_artefacts: bool = Field(True, description="Mask artefacts, and subtract the tails of those that repeat.")
    watch_channels: bool = Field(
        True, description="Rescale or mask channels while they are out of order, and leave out analogue inputs."
    )
    estimate_motion: bool = Field(True, description="Estimate the tissue's motion along a dense probe, and follow it.")
    keep_unsorted: bool = Field(
        False, description="Return every large event that no unit explains, not only where they are many."
    )
    n_jobs: int | float | None = Field(
        None, description="Cores; -1 is all, a fraction is a share of them. None: SpikeInterface's setting."
    )
    chunk_duration: float | str | None = Field(None, description="Length read at a time, such as 0.5 or '500ms'.")
    chunk_size: int | None = Field(None, ge=1, description="The same in samples.")
    chunk_memory: str | None = Field(None, description="The same as memory for each thread, such as '50M'.")
    total_memory: str | None = Field(None, description="The same as memory for all threads.")
    progress_bar: bool | None = Field(None, description="Show progress. None: SpikeInterface's setting.")
    pool_engine: Literal["process", "thread"] | None = Field(
        None, description="Ignored: each stage chooses for itself."
    )
    mp_context: str | None = Field(None, description="Ignored: no process is started.")
    max_threads_per_worker: int | None = Field(None, description="Ignored: each worker is one thread.")

    @field_validator("n_jobs")
    @classmethod
    def _check_jobs(cls, value: float | None) -> float | None:
        if value == 0:
            raise ValueError("use a positive number of threads, or -1 for all cores")
        return value

    @classmethod
    def resolve(cls, given: Mapping[str, Any]) -> Self:
        """The parameters that a user gave, on top of their preset."""
        if given.get("preset") != "paper":
            return cls.checked(given)
        if set(given) >= set(cls.model_fields):  # an edited copy of all the defaults: only the edits count
            defaults = cls().model_dump(mode="json")
            given = {name: value for name, value in given.items() if _plain(value) != defaults.get(name, ...)}
        return cls.checked({**cls.PAPER, **given})


class TemplateSorterParams(SorterParams):
    """Parameters of the two sorters that match templates."""

    min_snr: float = Field(5.5, ge=0, description="Units whose whitened template is smaller are left out as noise.")
    follow_drift: bool = Field(True, description="Let templates follow slow changes. False freezes the units.")
    match_templates: bool = True  # each method says what that means for it


def check_band(low_hz: float, high_hz: float) -> None:
    if high_hz < 2 * low_hz:
        raise ValueError(f"the band {low_hz:g}-{high_hz:g} Hz is too narrow: its top must be at least twice its bottom")
