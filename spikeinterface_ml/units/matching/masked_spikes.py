"""Masks compete with the units: one is lifted where a unit's spike explains what it hides.

The rules that set the masks judge each event alone, and now and then take a very broad or sharp spike for an artefact.
"""

from functools import partial

import numpy as np

from ...core.jobs import Job
from ...signal.peaks import Peaks
from ...signal.source import Source
from ...signal.spans import Span
from ..bank import BACKGROUND
from .chunks import match_chunk
from .spans import SpanSorter

# Chosen. Several cells' spikes can add up to almost any event, so most of it must be one spike. That may leave no more
# than usual: lifting a real artefact's mask whenever a spike hit it would raise the rate that is observed there.
_LEAST_SHARE_OF_ONE_SPIKE = 0.5
_TYPICAL_RESIDUALS = 4
_NOISE_SDS = 4


def _is_spike(sorter: SpanSorter, unmasked: Source, mask: np.void) -> bool:
    segment, start, stop, first_channel, stop_channel = mask.tolist()
    reach = sorter.window.matched.stop - sorter.window.before
    span = Span(segment, max(start - reach, 0), min(stop + reach, unmasked.lengths[segment]))
    signal = sorter.read(unmasked, span)
    channels = slice(first_channel, stop_channel)
    noise = sorter.whitening.variance[channels].sum() * span.samples

    def energy_beyond_noise(whitened: np.ndarray, *, origin: int) -> float:
        return float((whitened[channels, span.start - origin : span.stop - origin] ** 2).sum() - noise)

    origin = signal.chunk.first_sample
    event = energy_beyond_noise(signal.whitened, origin=origin - signal.first_column)
    matched = match_chunk(signal, sorter.bank_in(span, unmasked), sorter.rules, origin=origin, peaks=Peaks.none())
    left = energy_beyond_noise(matched.residual, origin=matched.residual_origin)
    spikes = matched.spikes[matched.spikes["gain"] > _LEAST_SHARE_OF_ONE_SPIKE * event]
    templates = spikes["template"][spikes["fits_well"]]
    allowed = _TYPICAL_RESIDUALS * sorter.bank.typical_residual[templates] + _NOISE_SDS * np.sqrt(2 * noise)
    return bool(((sorter.bank.units[templates] != BACKGROUND) & (left < allowed)).any())


def without_masks_on_spikes(source: Source, sorter: SpanSorter, job: Job) -> Source:
    """The same object, if all its masks stay."""
    masks = source.plan.masks.table
    fits_in_template = masks["stop"] - masks["start"] <= sorter.window.length
    tried = np.flatnonzero(fits_in_template & ~np.isin(masks, source.plan.stimulus_masks.table))
    unmasked = source.with_plan(source.plan.without_masks(tried))
    are_spikes = np.fromiter(job.map(partial(_is_spike, sorter, unmasked), list(masks[tried])), bool)
    return source.with_plan(source.plan.without_masks(tried[are_spikes])) if are_spikes.any() else source
