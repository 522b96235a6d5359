"""Starting the stand-in servers, and sorting what they play."""

import json
import subprocess
import sys
import time

import numpy as np
import stand_ins
from helpers import clean, fitted, hits, scene

from spikeinterface_ml import live

RATE = 20_000
PATIENT = {"stale_ms": 30_000, "max_lag_s": 60}  # a busy machine must not turn into faults
SOURCES = {"openephys": live.OpenEphysSource, "spikeglx": live.SpikeGLXSource}


class Server:
    def __init__(self, kind, folder, *, traces=None, **options):
        np.save(folder / "traces.npy", scene("rt_sort")[0].get_traces() if traces is None else traces)
        arguments = [stand_ins.__file__, kind, folder / "traces.npy", json.dumps({"rate_hz": RATE, **options})]
        self.process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
        self.address, self.trigger_address = (f"127.0.0.1:{port}" for port in self.process.stdout.readline().split())

    def stop(self):
        """Returns the heartbeats that it got, and the states that its lines were given."""
        self.process.kill()
        with self.process:
            return [] if self.process.stdout.closed else [json.loads(line) for line in self.process.stdout]


def run(source, duration_s=None, callback=None, model=None, **options):
    """The spikes given to the callback, and the last status."""
    got = []
    sorter = live.LiveSorter(source, model or fitted("rt_sort"), **(PATIENT | options))
    deadline = time.monotonic() + 40
    status = sorter.run(
        lambda spikes: (got.append(spikes), callback and callback(sorter, spikes)),
        duration_s=duration_s,
        on_status=lambda _: time.monotonic() > deadline and sorter.stop(),
    )
    return np.concatenate(got), status


def assert_true_to_offline(spikes, offset, least=0.97):
    """Every spike is one that offline sorting finds, at its sample; and few of those are missing."""
    reference, samples = clean("rt_sort").to_spike_vector(), spikes["sample_index"] - offset
    reference = reference[
        (reference["sample_index"] >= samples[0] - 1) & (reference["sample_index"] <= samples[-1] + 1)
    ]
    shared = sum(
        hits(samples[spikes["unit_index"] == unit], reference["sample_index"][reference["unit_index"] == unit], 1)
        for unit in range(4)
    )
    assert len(spikes) > 10 and shared >= len(spikes) - 1 and shared >= least * len(reference)
