"""What matching remembers along one signal, and the spikes that it works with."""

from typing import Any, NamedTuple

import numpy as np

from ...core.memory import aligned_zeros
from ...core.simd import LANES
from ...signal.interpolation import PHASE_KERNELS
from ..bank import DRIFT_RANK
from .packed import NO_ROW, PackedBank, template_samples
from .strangers import Misfits, new_misfits

_MIN_VOTERS = 60  # tuned: the spikes that choose the keyframe, or one for each template if that is more
# Room for open spikes. It is a bound on the work, and far above what neurons need.
_OPEN_SPIKES_PER_CHANNEL = 4
_SPARE_OPEN_SPIKES = 16
SUMMED_SAMPLES = 6 * LANES  # of the residual at a time: as many vectors as any CPU's registers hold


class Spike(NamedTuple):
    """One fit of a template. Its time is an index into the residual, between samples."""

    gain: float
    time: float
    row: int
    amplitude: float


NO_SPIKE = Spike(gain=0.0, time=0.0, row=NO_ROW, amplitude=0.0)

# What matching returns. These times are the signal's own sample numbers.
FINAL_SPIKE = np.dtype(
    [
        ("time", "f8"),
        ("sample", "i8"),
        ("template", "i8"),
        ("amplitude", "f8"),
        ("gain", "f8"),
        ("residual_energy", "f8"),  # what is left around it, beyond the noise
        ("residual_sd", "f8"),  # the standard deviation of that figure in pure noise
        ("energy", "f8"),  # of its template at the time
        ("is_overshadowed", "?"),
        ("fits_well", "?"),  # it leaves little, and is not overshadowed
    ],
    align=True,
)
_OPEN_SPIKE = np.dtype([("time", "f8"), ("row", "i8"), ("template", "i8"), ("amplitude", "f8")])
_PROGRESS = np.dtype(
    [
        ("now", "i8"),  # the index in the residual of the next sample to arrive
        ("origin", "i8"),  # the signal's own number for the residual's first sample
        ("open_count", "i8"),
        ("keyframe", "i8"),
        ("voters_left", "i8"),  # spikes still to come before the keyframe is fixed
        ("fits", "i8"),  # the work so far: how often a template was compared with the signal
        ("paid_fits", "f8"),  # how many of those there has been time for
        ("is_late", "?"),  # by a clock, as the caller says
        ("is_behind", "?"),  # that, or by its work; what can be left out then is
        ("hops_behind", "i8"),
    ],
    align=True,
)


def join_spikes(parts: list[np.ndarray]) -> np.ndarray:
    """FINAL_SPIKEs. As bytes, since NumPy joins arrays of records slowly."""
    return np.frombuffer(bytearray().join([part.tobytes() for part in parts]), FINAL_SPIKE)


class State(NamedTuple):
    """Times are indices into `residual`."""

    progress: Any  # one record, which kernels change in place
    residual: np.ndarray  # (channels, samples): the whitened signal less the spikes found so far
    open_spikes: np.ndarray  # subtracted, but not yet final
    last_final: np.ndarray  # each template's latest final spike
    votes: np.ndarray  # for each keyframe
    saved_fits: np.ndarray  # the work that each channel may still do
    skipped: np.ndarray  # for each channel, the peaks that were not tried for want of that
    misfits: Misfits
    dots: np.ndarray  # the result of the latest scan
    scratch: np.ndarray  # a row for each drift shape
    phase_kernels: np.ndarray


def new_state(bank: PackedBank, residual: np.ndarray, *, now: int, origin: int, saved_fits: float) -> State:
    channels = len(bank.noise_variance)
    templates = len(bank.templates)
    keyframes = len(bank.rows) // templates if templates else 1
    progress = np.zeros(1, _PROGRESS)[0]
    progress["now"] = now
    progress["origin"] = origin
    progress["voters_left"] = max(_MIN_VOTERS, templates) if keyframes > 1 else 0
    return State(
        progress=progress,
        residual=residual,
        open_spikes=np.zeros(_SPARE_OPEN_SPIKES + _OPEN_SPIKES_PER_CHANNEL * channels, _OPEN_SPIKE),
        last_final=np.full(templates, -np.inf),
        votes=np.zeros(keyframes),
        saved_fits=np.full(channels, saved_fits),
        skipped=np.zeros(channels, np.int64),
        misfits=new_misfits(bank),
        dots=np.zeros(LANES, np.float32),
        scratch=aligned_zeros((DRIFT_RANK, template_samples(bank) + 2 * SUMMED_SAMPLES)),
        phase_kernels=PHASE_KERNELS,
    )
