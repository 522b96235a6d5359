"""Reads two senders of one name in turn through the real liblsl. `test_lsl.py` runs it in a network namespace."""

import os
import subprocess
import sys
import time

import numpy as np

RATE_HZ, CHUNK, STALL_AT, CHECKED = 20_000, 100, 4000, 14_000


def send():
    """Each value is its sample's number. One push comes 40 ms late. The receiver ends it."""
    import pylsl

    info = pylsl.StreamInfo("rig", "raw", 2, RATE_HZ, "float32", source_id=str(time.time()))
    info.set_channel_labels(["A", "B"])
    info.set_channel_units(["millivolts", -6])
    outlet = pylsl.StreamOutlet(info)
    outlet.wait_for_consumers(60)
    start_s = time.perf_counter()
    for first in range(0, 60 * RATE_HZ, CHUNK):
        time.sleep(max(0, start_s + (first + CHUNK) / RATE_HZ - time.perf_counter()) + 0.04 * (first == STALL_AT))
        outlet.push_chunk(np.repeat(np.arange(first, first + CHUNK, dtype="float32")[:, None], 2, axis=1))


def receive():
    assert "LSLAPICFG" in os.environ, "run this through test_lsl.py only"
    from spikeinterface_ml.live.lsl import LSLSource

    shifts = set()
    source = None
    for acquisition in range(2):
        with subprocess.Popen([sys.executable, __file__, "send"]) as sender:
            source = source or LSLSource("rig", timeout_s=60)
            while sender.poll() is None:
                block = source.read(0.1)
                if block is not None and block.traces[0, 0] < CHECKED:
                    shifts.add((block.acquisition, block.traces[0, 0] - block.first_sample))
                elif block is not None and block.acquisition == acquisition:
                    sender.terminate()
    print(f"acquisitions={len({acquisition for acquisition, _ in shifts})} shifts={len(shifts)}")
    print(f"dropped_connection={min(source.faults['dropped_connection'], 1)}")
    print(*(f"{name}={factor:g}" for name, factor in zip(source.channel_names, source.microvolts_per_unit)))
    source.close()


if __name__ == "__main__":
    send() if sys.argv[1:] == ["send"] else receive()
