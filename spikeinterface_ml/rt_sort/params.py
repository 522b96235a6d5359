"""RT-Sort's parameters."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from ..core.params import PUBLISHED_SIGNAL, TemplateSorterParams

Limit = Annotated[float, Field(gt=0)] | Literal["device"]


class RTSortParams(TemplateSorterParams):
    PAPER: ClassVar[dict[str, Any]] = {
        **PUBLISHED_SIGNAL,
        "fit_duration_s": 300.0,
        "sequence_duration_s": 300.0,
        "running_baseline": True,
        "codetection_ms": 0.5,
        "max_interval_diff_ms": "device",
        "max_amplitude_diff": "device",
        "merge_max_root_z": "device",
        "relocate_lead_ms": "device",
        "match_templates": False,
        "follow_drift": False,
    }

    min_snr: float = Field(5.0, ge=0, description=TemplateSorterParams.model_fields["min_snr"].description)
    detector: str | None = Field(
        None,
        description="Folder of a detector from `train`, or of one of the authors' networks. None: the shipped one.",
    )
    stringent_threshold: float | None = Field(
        None, gt=0, lt=1, description="Score of a root. None: the detector's own."
    )
    loose_threshold: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Supporting score. Templates are tried at 8% of its odds. None: the detector's.",
    )
    training_iqr_uv: float | None = Field(None, gt=0, description="Noise that an authors' network was trained on.")
    fit_duration_s: float | None = Field(
        None, ge=1, description="Time, from the start, that units are learnt from. None: the whole recording."
    )
    sequence_duration_s: float = Field(30.0, ge=1, description="The part of that in which sequences are sought.")
    running_baseline: bool = Field(
        False, description="Take amplitudes from the raw signal less a median, not from the filtered signal."
    )
    propagation_ms: float = Field(0.5, ge=0.1, le=0.6, description="Half-width of the propagation window.")
    codetection_ms: float = Field(0.1, ge=0, le=0.6, description="How soon a neighbour must confirm a root.")
    inner_radius_um: float = Field(50.0, gt=0, description="Reach of inner electrodes; also the widest pitch allowed.")
    outer_radius_um: float = Field(100.0, gt=0, description="Reach of outer electrodes.")
    min_rate_hz: float = Field(0.05, ge=0, description="Least rate of a root, a sequence and a unit.")
    min_spikes: int = Field(10, ge=8, description="Least spikes of a root, a sequence and a unit.")
    min_split_fraction: float = Field(0.1, gt=0, le=0.5, description="Least share of a group that may split off.")
    max_components: int = Field(4, ge=2, le=8, description="Most Gaussians in a split.")
    extend_fraction: float = Field(0.5, gt=0, le=1, description="Share of its parent that lets a group follow an axon.")
    patience: int = Field(6, ge=1, description="Distances without a split before a branch ends.")
    dip_p: float = Field(0.1, ge=0, le=1, description="Dip-test level for splitting by amplitude; 0 never splits.")
    min_score: float = Field(0.03, ge=0, lt=1, description="Lower median scores count as 0.")
    min_loose: int = Field(4, ge=1, description="Least electrodes of a sequence that reach the loose threshold.")
    min_inner_loose: int = Field(3, ge=1, description="... and least of those near the root.")
    min_loose_fraction: float = Field(1 / 3, gt=0, le=1, description="Share of loose electrodes that must agree.")
    max_interval_diff_ms: Limit = Field(
        0.12, description="Limit on the weighted difference of intervals. 'device': the paper's, by the sampling rate."
    )
    max_amplitude_diff: Limit = Field(0.55, description="Limit on the weighted relative difference of amplitudes.")
    clip_factor: float = Field(2.0, ge=1, description="One electrode's difference counts at most this many limits.")
    max_root_z: float = Field(2.5, gt=0, description="Limit on a root's amplitude, in standard deviations.")
    merge_max_root_z: Limit | None = Field(2.5, description="The same limit in merging. None: no test.")
    repeat_ms: float = Field(0.2, ge=0, le=0.3, description="Nearby candidates this close in time are one spike.")
    relocate_min_amplitude: float = Field(0.8, gt=0, description="Share of the root's amplitude that a new root needs.")
    relocate_lead_ms: Limit = Field(0.08, description="How much earlier a new root must be.")
    noise_electrodes: int = Field(100, ge=1, description="Events on this many electrodes are array-wide noise, ...")
    noise_fraction: float = Field(0.1, gt=0, le=1, description="... or on this share of them, if that is more.")
    match_templates: bool = Field(
        True, description="Refine sequences into whitened templates and subtract spikes. Off: the paper's assignment."
    )
    template_radius_um: float = Field(170.0, gt=0, description="Reach of a template, up to 32 channels.")
    causal: bool = Field(False, description="Give exactly the spikes that a live stream with fixed units would.")
