"""PseudoSorter's parameters."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ..core.params import PUBLISHED_SIGNAL, TemplateSorterParams, check_band

Width = Annotated[int, Field(ge=1, le=10_000)]
Share = Annotated[float, Field(gt=0, le=1)]


class PseudoSorterParams(TemplateSorterParams):
    PAPER: ClassVar[dict[str, Any]] = {
        **PUBLISHED_SIGNAL,
        "freq_max_hz": 3000.0,
        "detect_threshold": 5.0,
        "peak_sign": "neg",
        "artifact_threshold": 30.0,
        "dead_time_ms": 2.0,
        "keep_first_peak": True,
        "stretch": 1.0,
        "fit_duration_s": 300.0,
        "whiten": False,
        "rich_augmentation": False,
        "hidden_sizes": [500, 500, 2000],
        "max_spikes": 100_000,
        "pretrain_fraction": 0.25,
        "pretrain_steps": None,
        "pretrain_batch_size": 256,
        "pretrain_learning_rate": 0.001,
        "density_references": None,
        "kmeans_restarts": 20,
        "finetune_steps": None,
        "finetune_learning_rate": 0.0001,
        "match_templates": False,
        "follow_drift": False,
    }

    freq_min_hz: float = Field(300.0, ge=30, le=1400, description="Bottom of the pass band.")
    freq_max_hz: float = Field(6000.0, ge=500, description="Top of the pass band; at most 40% of the rate is used.")
    detect_threshold: float = Field(
        4.5,
        ge=2,
        description="Peak size, in noise, of the events that the network gets. Templates find smaller spikes too.",
    )
    peak_sign: Literal["neg", "pos", "both"] = Field("both", description="The direction of the peaks to learn from.")
    artifact_threshold: float | None = Field(
        None, gt=0, description="The network gets no larger peak, in noise. Templates still find larger spikes."
    )
    dead_time_ms: float = Field(
        0.7,
        ge=0.2,
        le=10,
        description="Least time between two of its events on a channel. Templates find closer spikes.",
    )
    keep_first_peak: bool = Field(
        False, description="Count the dead time from the last event. Off: keep the largest peak within it, and no tail."
    )
    stretch: float | None = Field(
        None, ge=1, le=4, description="Lengthens the dead time and all windows. None: above 1 if the spikes are wide."
    )
    radius_um: float = Field(60.0, ge=0, description="Channels this close are sorted together.")
    fit_duration_s: float | None = Field(
        None, ge=1, description="Time, spread over the recording, that units are learnt from. None: all of it."
    )
    min_spikes: int = Field(15, ge=8, description="Units with fewer spikes in that time are left out.")
    whiten: bool = Field(
        True, description="Align between samples and whiten by the electrode's noise, instead of scaled differences."
    )
    rich_augmentation: bool = Field(True, description="Besides noise, train with jitter, size changes and collisions.")
    hidden_sizes: list[Width] = Field([64, 64], max_length=16, description="Widths of the encoder's hidden layers.")
    latent_size: Width = Field(10, description="Width of the embedding.")
    max_spikes: int = Field(2000, ge=50, description="Most spikes of one electrode that the network sees.")
    pretrain_fraction: Share = Field(1.0, description="Share of those used in contrastive pretraining.")
    pretrain_steps: int | None = Field(120, ge=0, description="Batches of pretraining. None: use pretrain_epochs.")
    pretrain_epochs: int = Field(25, ge=1, description="Length of pretraining when pretrain_steps is None.")
    pretrain_batch_size: int = Field(96, ge=2, description="Spikes in a pretraining batch.")
    pretrain_learning_rate: Share = Field(0.004, description="Adam's step in pretraining.")
    pretrain_max_noise: float = Field(0.075, ge=0, description="Most noise added in pretraining, on the feature scale.")
    temperature: float = Field(0.1, gt=0, description="Temperature of the contrastive loss.")
    queue_fraction: Share = Field(0.1, description="Length of the neighbour queue over the number of spikes.")
    knn_fraction: Share = Field(0.005, description="Neighbours in the density over the number of spikes.")
    density_references: int | None = Field(
        400, ge=20, description="Spikes that density is measured against. None: all."
    )
    n_units: int | None = Field(None, ge=1, le=100, description="Units on each electrode, if known. None: estimate.")
    max_units: int = Field(20, ge=2, le=100, description="Most pseudolabel classes on one electrode.")
    elbow_fraction: Share = Field(0.5, description="Densest share used for the elbow, when templates are off.")
    sampling: Literal["weighted", "densest"] = Field("weighted", description="How spikes are drawn for pseudolabels.")
    kmeans_restarts: int = Field(1, ge=1, description="Runs of k-means for each set of pseudolabels.")
    label_fractions: list[Share] = Field(
        [0.01, 0.05, 0.10, 0.15, 0.20, 0.30, 0.40], description="Share of spikes labelled in each fine-tuning round."
    )
    finetune_steps: int | None = Field(20, ge=1, description="Batches in each round. None: use finetune_epochs.")
    finetune_epochs: int = Field(50, ge=1, description="Length of a round when finetune_steps is None.")
    finetune_batch_size: int = Field(128, ge=2, description="Spikes in a fine-tuning batch.")
    finetune_learning_rate: Share = Field(0.002, description="Adam's step in fine-tuning.")
    finetune_max_noise: float = Field(0.1, ge=0, description="Most noise added in fine-tuning, on the feature scale.")
    dropout: float = Field(0.1, ge=0, lt=1, description="Dropout before the classifier.")
    match_templates: bool = Field(
        True,
        description="Cluster finely, then split, merge and match templates. Off: the classifier labels each event.",
    )

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        check_band(self.freq_min_hz, self.freq_max_hz)
        return self
