"""A virtual clock for the live code, and sorting on it."""

import math
import queue
import sys
import threading
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
from helpers import clean, fitted, hits, like, scene

import spikeinterface_ml as ml
from spikeinterface_ml import live
from spikeinterface_ml.live.publisher import FRESH, LIVE_SPIKE

RATE = 20_000
SOURCES = {"openephys": live.OpenEphysSource, "spikeglx": live.SpikeGLXSource}


class VirtualClock:
    """Stands in for the module `time`. Work takes no time, and waiting takes no real time.

    Threads take turns: one runs until it waits, and the clock then jumps to the first moment at which any can go on.
    So every run is the same, however busy the machine. A server's thread may sleep on behalf of a client that is
    blocked on a real socket until it answers.
    """

    def __init__(self):
        self.now_s = 0.0
        self._waiting = []

    def perf_counter(self):
        return self.now_s

    thread_time = perf_counter

    def time(self):
        return 1e9 + self.now_s

    def sleep(self, seconds):
        self.wait_for(lambda: False, seconds)

    def wait_for(self, condition, timeout_s=math.inf):
        """Returns whether it came true in time."""
        if not condition():
            turn = self._join_queue(condition, self.now_s + timeout_s)
            self._pass_turn()
            assert turn.wait(300), "another thread is stuck outside the virtual clock"
        return condition()

    def _join_queue(self, condition, deadline_s):
        self._waiting.append(SimpleNamespace(condition=condition, deadline_s=deadline_s, turn=threading.Event()))
        return self._waiting[-1].turn

    def _pass_turn(self):
        def wakes_s(waiter):
            return self.now_s if waiter.condition() else waiter.deadline_s

        first = min(self._waiting, key=wakes_s)
        self.now_s = wakes_s(first)
        assert math.isfinite(self.now_s), "all threads wait for ever"
        self._waiting.remove(first)
        first.turn.set()

    def thread(self, target, args=(), daemon=True):
        has_ended = threading.Event()

        def run(turn):
            turn.wait()
            try:
                target(*args)
            finally:
                has_ended.set()
                self._pass_turn()

        def start():
            threading.Thread(target=run, args=[self._join_queue(lambda: True, math.inf)], daemon=daemon).start()

        return SimpleNamespace(start=start, join=lambda: self.wait_for(has_ended.is_set))

    def event(self):
        event = threading.Event()
        event.wait = lambda timeout: self.wait_for(event.is_set, timeout)
        return event

    def queue(self):
        items = queue.SimpleQueue()

        def get(timeout):
            self.wait_for(items.qsize, timeout)
            return items.get_nowait()

        return SimpleNamespace(put=items.put, get=get)

    def install(self, monkeypatch):
        """In every module of the live package."""
        replacements = {
            time: self,
            threading: SimpleNamespace(Thread=self.thread, Event=self.event),
            queue: SimpleNamespace(SimpleQueue=self.queue, Empty=queue.Empty),
        }
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(f"{live.__name__}.")]
        for module in modules:
            for real, virtual in replacements.items():
                if vars(module).get(real.__name__) is real:
                    monkeypatch.setattr(module, real.__name__, virtual)


@cache
def fitted_with_names(*names):
    recording = scene("rt_sort")[0]
    return ml.fit("rt_sort", like(recording, recording.get_traces(), channel_ids=list(names)))


def run(source, duration_s=None, callback=None, model=None, **options):
    """The spikes given to the callback, and the last status. It needs the virtual clock."""
    got = []
    reports = iter(range(80))  # a source that falls silent must not hang the test
    sorter = live.LiveSorter(source, model or fitted("rt_sort"), **options)
    status = sorter.run(
        lambda spikes: (got.append(spikes), callback and callback(sorter, spikes)),
        duration_s=duration_s,
        on_status=lambda _: next(reports, None) is None and sorter.stop(),
    )
    return np.concatenate(got), status


def wait_until_subscribed(sorter, socket):
    """ZeroMQ drops what is published before a subscription arrives, so send no spikes until that gets through."""
    for _ in range(1000):
        sorter._publisher.send(FRESH, np.empty(0, LIVE_SPIKE))
        if socket.poll(50):
            return
    raise TimeoutError("the subscriber hears nothing")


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
