"""CUSP's parameters."""

import json
from typing import Any, ClassVar, Literal

from pydantic import Field, field_serializer, field_validator
from spikeinterface.core import BaseRecording
from spikeinterface.core.core_tools import SIJsonEncoder

from ..core.params import PUBLISHED_SIGNAL, SorterParams


class CUSPParams(SorterParams):
    PAPER: ClassVar[dict[str, Any]] = {
        **PUBLISHED_SIGNAL,
        "events": "paper",
        "dbscan_min_samples": 10,
        "first_pass": False,
        "umap": "library",
        "fit_duration_s": 300.0,
        "remove_slow_hum": False,
        "min_rate_hz": 0.0,
    }
    SEEKS_SLOW_SPIKES: ClassVar[bool] = True

    network: str | None = Field(
        None, description="Folder of a network from `train`, or one of the authors' .pth files. None: the shipped one."
    )
    lfp_recording: Any = Field(
        None, description="The matching field-potential stream of a high-passed recording, or its saved folder."
    )
    fit_duration_s: float = Field(
        600.0, ge=1, description="Time, spread over the recording, that units are learnt from."
    )
    remove_slow_hum: bool = Field(True, description="Seek hum in the slow band too, and subtract it.")
    first_pass: bool = Field(True, description="Run the network only where one of the bands stands out.")
    events: Literal["onset", "paper"] = Field(
        "onset",
        description="'onset': confident events, clustered by place and shape. "
        "'paper': a threshold on the probability in blocks of 12 channels, clustered by their whole signal.",
    )
    min_probability: float = Field(0.5, gt=0, lt=1, description="Probability that makes an event ('onset').")
    min_unit_probability: float = Field(
        0.9, ge=0, lt=1, description="The network makes a unit if a quarter of its events reach this ('onset')."
    )
    median_references: bool = Field(
        True, description="The lean network reads the signal less the paper's two medians, as theirs does ('paper')."
    )
    threshold_quantile: float = Field(0.7, gt=0, lt=1, description="Quantile of the probability trace ('paper').")
    threshold_sds: float | None = Field(
        1.0, description="The threshold is also at least this many standard deviations above the mean ('paper')."
    )
    recluster_above: float | None = Field(
        0.7, gt=0, lt=1, description="Rejected candidates with this probability are clustered once more ('paper')."
    )
    timing: Literal["onset", "peak"] = Field(
        "onset", description="Where the probability rises, or the largest peak, as in the authors' program ('paper')."
    )
    peak_sign: Literal[-1, 1] = Field(-1, description="Polarity of the peak, with timing='peak' ('paper').")
    features: Literal["autoconvolution", "waveform"] = Field(
        "autoconvolution", description="What is clustered ('paper')."
    )
    umap: Literal["built_in", "library"] = Field(
        "built_in", description="'library' uses umap-learn, which compiles anew in every process."
    )
    umap_neighbors: int = Field(10, ge=2, le=200, description="UMAP's neighbourhood.")
    dbscan_eps: float = Field(1.0, gt=0, description="DBSCAN's radius in the embedding.")
    dbscan_min_samples: int = Field(4, ge=2, description="DBSCAN's core count.")
    min_events: int = Field(10, ge=5, description="Clusters with fewer events are not units.")
    min_rate_hz: float = Field(0.1, ge=0, description="Clusters that fire more slowly are not complex-spike units.")
    max_rate_hz: float = Field(5.0, gt=0, description="Clusters that fire faster are not complex-spike units.")
    simple_spike_sorter: str | None = Field(
        None, description="An installed sorter whose units are added and paired with the complex spikes."
    )
    simple_spike_params: dict[str, Any] = Field({}, description="That sorter's parameters.")
    max_pause_ratio: float = Field(
        0.25, gt=0, le=1, description="Simple-spike rate after over before that makes a pair."
    )
    pair_radius_um: float = Field(200.0, gt=0, description="Farthest that a cell's two units may lie apart.")

    @field_validator("lfp_recording")
    @classmethod
    def _check_lfp(cls, value: Any) -> Any:
        if not isinstance(value, BaseRecording | str | dict | None):
            raise ValueError("give a SpikeInterface recording, or the path of its saved folder")
        return value

    @field_serializer("lfp_recording")
    def _describe_lfp(self, value: Any) -> Any:
        if not isinstance(value, BaseRecording):
            return value
        if not value.check_serializability("json"):
            raise ValueError("run_sorter needs lfp_recording on disk. Save it first, or use spikeinterface_ml.fit")
        return json.loads(json.dumps(value.to_dict(recursive=True, include_properties=True), cls=SIJsonEncoder))
