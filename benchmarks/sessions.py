"""Learning from a part of a long, drifting recording, and from all of it: python benchmarks/sessions.py"""

from measure import print_row, run, stored

SORTER_OF_SET = {"shank_session": "rt_sort", "tetrode_session": "pseudosorter"}

if __name__ == "__main__":
    print_row("Set", "Parameters", "Score", "Precision", "Other units", "Seconds", "Memory (MB)")
    for name, sorter in SORTER_OF_SET.items():
        for title, params in (("default", {}), ("`fit_duration_s=None`", {"fit_duration_s": None})):
            result = run(stored(name, 0), sorter, params)
            print_row(
                f"`{name}`", title, *(result[key] for key in ("score", "precision", "extra", "seconds", "peak_mb"))
            )
