"""Long, drifting recordings, beside the installed general sorters: python benchmarks/sessions.py [PEER ...]"""

from measure import fair_params, other_sorters, print_row, run, stored

# With the length that a quicker fit might learn from.
SORTER_OF_SET = {"shank_session": ("rt_sort", 120), "tetrode_session": ("pseudosorter", 300)}
COLUMNS = ("score", "precision", "extra", "seconds", "peak_mb")

if __name__ == "__main__":
    print_row("Set", "Sorter", "Score", "Precision", "Other units", "Seconds", "Memory (MB)")
    for name, (ours, part_s) in SORTER_OF_SET.items():
        cases = [(ours, {}), (ours, {"fit_duration_s": part_s})]
        cases += [(other, fair_params(other, name)) for other in other_sorters()]
        for sorter, params in cases:
            result = run(stored(name, 0), sorter, params)
            title = sorter + "".join(f", `{key}={value}`" for key, value in params.items())
            cells = [result["error"]] if "error" in result else [result[key] for key in COLUMNS]
            print_row(f"`{name}`", title, *cells)
