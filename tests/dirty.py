"""The standard scenes with a fault of the rig, and their scores."""

import numpy as np
from helpers import accuracy, clean, hits, like, scene, tolerance, trains

from spikeinterface_ml.simulation.troubles import TROUBLES, Rig

RATE = 20_000


def rig_of(sorter, seed=0):
    """A fault of one channel strikes the first unit's main one."""
    main_channel = int(clean(sorter).get_property("main_channel_id")[0])
    return Rig(scene(sorter)[0].get_traces(), RATE, seed=seed, main_channel=main_channel)


def troubled(sorter, *names, seed=0):
    rig = rig_of(sorter, seed)
    for name in names:
        TROUBLES[name][0](rig)
    return rig, like(scene(sorter)[0], rig.traces)


def visible_accuracy(sorter, rig, found_trains):
    true, found = ([train[~rig.hidden[train]] for train in each] for each in (trains(scene(sorter)[1]), found_trains))
    return accuracy(true, found, tolerance(sorter))


def false_units(sorter, sorting):
    """Those labelled good that are mostly no neuron's spikes."""
    true = np.concatenate(trains(scene(sorter)[1]))
    is_false = [hits(train, true, tolerance(sorter)) < len(train) / 2 for train in trains(sorting)]
    return sorting.unit_ids[np.array(is_false, bool) & (sorting.get_property("quality") == "good")].tolist()
