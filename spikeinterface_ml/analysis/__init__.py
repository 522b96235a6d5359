"""The three papers' analyses. They take SpikeInterface objects and return pandas tables; `report` plots them."""

from .complex_spikes import complex_spike_scores, error_groups, labeller_agreement, spikelet_offsets
from .complex_views import event_positions, pause_correlogram, probability_trace
from .consistency import difference_scores, overlap_scores
from .observed import blind_periods, observed_periods, stimulus_histogram
from .statistics import compare_conditions, difference_test, weighted_permutation_test
from .synchrony import synchrony, synchrony_change
from .treatment import culture_rate_change, sort_before_after, treatment_effects
from .units import refractory_violations, unit_table, waveform_embedding

__all__ = [
    "blind_periods",
    "compare_conditions",
    "complex_spike_scores",
    "culture_rate_change",
    "difference_scores",
    "difference_test",
    "error_groups",
    "event_positions",
    "labeller_agreement",
    "observed_periods",
    "overlap_scores",
    "pause_correlogram",
    "probability_trace",
    "refractory_violations",
    "sort_before_after",
    "spikelet_offsets",
    "stimulus_histogram",
    "synchrony",
    "synchrony_change",
    "treatment_effects",
    "unit_table",
    "waveform_embedding",
    "weighted_permutation_test",
]
