"""Our sorters beside the installed general ones, on the simulator: python benchmarks/sorters.py [SEED [PEER ...]]"""

import sys

from measure import fair_params, other_sorters, print_row, run, stored

OURS = {
    "sparse": "pseudosorter",
    "crowded": "pseudosorter",
    "shank": "rt_sort",
    "shank_drift": "rt_sort",
    "cerebellum": "cusp",
}

if __name__ == "__main__":
    print_row("Set", "Sorter", "Score", "Precision", "Other units", "Seconds", "Time over ours")
    for name, ours in OURS.items():
        folder, reference_s = stored(name, int(sys.argv[1]) if len(sys.argv) > 1 else 0), None
        for sorter in (ours, *other_sorters()):
            result = run(folder, sorter, fair_params(sorter, name))
            if "error" in result:
                print_row(name, sorter, result["error"])
                continue
            reference_s = reference_s or result["seconds"]
            print_row(
                name,
                sorter,
                *(result[key] for key in ("score", "precision", "extra", "seconds")),
                result["seconds"] / reference_s,
            )
