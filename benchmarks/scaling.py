"""How time and memory grow with length and with channels.

    python benchmarks/scaling.py length [SORTER=FOLDER ...]
    python benchmarks/scaling.py channels [SORTER=FOLDER ...]
    python benchmarks/scaling.py chip [SORTER=FOLDER ...]

A folder holds a saved `recording`; by default the simulator's sets are used.
"""

import sys
from pathlib import Path

import spikeinterface.core as si
from measure import print_row, run, stored

OWN_SETS = {
    "length": {"pseudosorter": "sparse", "rt_sort": "shank", "cusp": "cerebellum"},
    "channels": {"pseudosorter": "sparse", "cusp": "cerebellum"},
    "chip": {"rt_sort": "packed_shank"},
}
CHANNELS = {"channels": (64, 256, 1024), "chip": (256, 4096)}
CHANNEL_SECONDS = 12

if __name__ == "__main__":
    kind = sys.argv[1]
    given = dict(argument.split("=", 1) for argument in sys.argv[2:])
    for sorter, folder in (given or {sorter: stored(name, 0) for sorter, name in OWN_SETS[kind].items()}).items():
        recording = si.load(Path(folder) / "recording")
        if kind == "length":
            results = [run(Path(folder), sorter, repeats=repeats) for repeats in (1, 10)]
        else:
            copies = [count // recording.get_num_channels() for count in CHANNELS[kind]]
            results = [run(Path(folder), sorter, copies=count, seconds=CHANNEL_SECONDS) for count in copies]
        cells = [result.get("error") or f"{result['seconds']:.1f} s, {result['peak_mb']} MB" for result in results]
        ratios = [
            results[-1][key] / results[0][key]
            for key in ("seconds", "peak_mb")
            if key in results[-1] and key in results[0]
        ]
        print_row(
            sorter, f"{recording.get_num_channels()} channels, {recording.get_total_duration():.0f} s", *cells, *ratios
        )
