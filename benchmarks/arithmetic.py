"""How near each pass over the signal comes to what one core can compute: python benchmarks/arithmetic.py

The limit is the speed of float32 multiply-adds that stay in the CPU's registers, in the same run.
"""

import timeit
from collections.abc import Callable

import numpy as np
from measure import print_row
from numba import njit

import spikeinterface_ml as ml
from spikeinterface_ml.core import simd, simd_sums
from spikeinterface_ml.core.memory import recycling
from spikeinterface_ml.rt_sort.detector import BAND_HZ
from spikeinterface_ml.rt_sort.detector_shape import step_samples
from spikeinterface_ml.rt_sort.templates import template_rules, template_window
from spikeinterface_ml.signal.peaks import Peaks
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import open_source
from spikeinterface_ml.units.matching.chunks import MatchedChunk, WhitenedChunk, match_chunk, read_whitened
from spikeinterface_ml.units.matching.packed import pack
from spikeinterface_ml.units.matching.state import SUMMED_SAMPLES

CHANNELS, UNITS, FITTED_S = 384, 384, 6
CHUNK_S = 0.25
LIMIT_ROUNDS = 2_000_000
LIMIT_PLACES = 1024
FILTER_OPERATIONS = 24  # for one sample of one channel
SCANNED_TIMES = 16  # by one fit


@njit
def multiply_add(values: np.ndarray) -> float:
    sums = simd_sums.start(values, 0)
    for index in range(LIMIT_ROUNDS):
        vector = simd.load(values, index % LIMIT_PLACES)  # it changes, or the compiler would multiply only once
        sums = simd_sums.add_weighted(values, 0, vector, sums)
    total = 0.0
    for index in range(simd_sums.COUNT):
        total += simd.total(sums[index])
    return total


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


if __name__ == "__main__":
    recording, _ = ml.simulation.dense_recording(CHANNELS, UNITS, FITTED_S)
    rate_hz = recording.sampling_frequency
    model = ml.fit("rt_sort", recording, n_jobs=2, progress_bar=False)
    whitening, bank = model._units.whitening, model._units.bank
    _, source = open_source(recording)
    span = Span(0, round(rate_hz), round((1 + CHUNK_S) * rate_hz))
    traces = source.filtered(span, margin=0, band_hz=BAND_HZ).traces
    whitened = np.empty((CHANNELS, len(traces) + 64), np.float32)
    detector = model._detector.start(rate_hz, gains=source.gains, device="cpu")
    window = template_window(rate_hz)
    rules = template_rules(model._units.window(rate_hz))
    packed = pack(bank.without_drift(), whitening.variance, rules)

    def read() -> WhitenedChunk:
        return read_whitened(source, span, band_hz=BAND_HZ, whitening=whitening, window=window, rules=rules)

    def match() -> MatchedChunk:
        return match_chunk(read(), packed, rules, origin=0, peaks=Peaks.none())

    for_one_shape = packed.rows["scored_slots"] * SUMMED_SAMPLES + SCANNED_TIMES * (
        rules.matched_stop - rules.matched_start
    )
    for_one_fit = (packed.rows["scored_ranks"] * for_one_shape).mean()
    taps = whitening.temporal.shape[1] + whitening.spatial.shape[1]
    with recycling:
        limit = (
            2
            * simd_sums.COUNT
            * simd.LANES
            * LIMIT_ROUNDS
            / seconds(lambda: multiply_add(np.full(LIMIT_PLACES + simd.LANES, 0.5, np.float32)))
        )
        steps = {
            "Reading and filtering": (
                FILTER_OPERATIONS * traces.size,
                seconds(lambda: source.filtered(span, margin=0, band_hz=BAND_HZ)),
            ),
            "Whitening": (
                2 * taps * traces.size,
                seconds(lambda: whitening.start().into(whitened, traces, first_column=0)),
            ),
            "The detector": (
                2 * len(detector._arrays.weights) * traces.size / step_samples(rate_hz),
                seconds(lambda: detector(traces, traces)),
            ),
            "Matching, at most": (
                2 * for_one_fit * match().work.fits,
                seconds(match) - seconds(read),
            ),
        }
    print(f"The limit is {limit / 1e9:.0f} GFLOP/s.")
    print_row("Step", "GFLOP for 1 s of signal", "Time for it (ms)", "Share of the limit")
    for name, (operations, spent_s) in steps.items():
        print_row(name, operations / CHUNK_S / 1e9, 1000 * spent_s / CHUNK_S, f"{operations / spent_s / limit:.0%}")
