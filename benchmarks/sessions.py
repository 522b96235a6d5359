"""Learning from all of a long, drifting recording, and from a part of it: python benchmarks/sessions.py"""

from measure import print_row, run, stored

# With the length that a quicker fit might learn from.
SORTER_OF_SET = {"shank_session": ("rt_sort", 120), "tetrode_session": ("pseudosorter", 300)}

if __name__ == "__main__":
    print_row("Set", "Parameters", "Score", "Precision", "Other units", "Seconds", "Memory (MB)")
    for name, (sorter, part_s) in SORTER_OF_SET.items():
        for title, params in (("default", {}), (f"`fit_duration_s={part_s}`", {"fit_duration_s": part_s})):
            result = run(stored(name, 0), sorter, params)
            print_row(
                f"`{name}`", title, *(result[key] for key in ("score", "precision", "extra", "seconds", "peak_mb"))
            )
