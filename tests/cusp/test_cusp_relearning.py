"""Learning a complex-spike unit again from its own spikes."""

from helpers import f1_of_each, sorted_by, trains

from spikeinterface_ml import simulation


def test_a_faint_cell_does_not_slide_onto_simple_spikes():
    """Left to teach itself, one of this scene's units grows to more than twice its cell's spikes."""
    rate_hz = 24_414.0625
    recording, truth = simulation.cerebellar_recording(
        8, 2, 26, num_other_units=2, sampling_frequency=rate_hz, seed=338
    )
    complex_spikes = trains(truth.select_units(truth.unit_ids[truth.get_property("kind") == "complex"]))
    found = trains(sorted_by("cusp", recording))
    assert f1_of_each(complex_spikes, found, 0.005 * rate_hz).min() > 0.8
