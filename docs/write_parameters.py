"""Rewrites the last section of each sorter's page from its parameter model: python docs/write_parameters.py"""

import json
from pathlib import Path

from spikeinterface_ml._methods import NAMES, params_type
from spikeinterface_ml.core.params import CLEANING_NAMES, JOB_NAMES, SorterParams

HEADING = "\n## Parameters\n"
# Besides these, a sorter has the shared parameters and those of its paper's steps.
EVERYDAY = {
    "pseudosorter": "radius_um freq_min_hz freq_max_hz peak_sign detect_threshold min_snr min_spikes n_units "
    "fit_duration_s follow_drift",
    "rt_sort": "template_radius_um min_snr min_spikes min_rate_hz fit_duration_s follow_drift causal detector",
    "cusp": "lfp_recording simple_spike_sorter simple_spike_params max_pause_ratio pair_radius_um min_events "
    "min_rate_hz max_rate_hz fit_duration_s network",
}


def table(title: str, params: type[SorterParams], names: list[str]) -> str:
    lines = [f"\n### {title}\n", "| Name | Default | Meaning |", "|---|---|---|"]
    for name in names:
        field = params.model_fields[name]
        default = round(field.default, 4) if isinstance(field.default, float) else field.default
        paper = f" (paper: `{json.dumps(params.PAPER[name])}`)" if name in params.PAPER else ""
        lines.append(f"| `{name}` | `{json.dumps(default)}`{paper} | {field.description} |")
    return "\n".join(lines) + "\n"


def shared_section() -> str:
    cleaning = ["max_noise_ratio", *CLEANING_NAMES, "estimate_motion"]
    everyday = [name for name in SorterParams.model_fields if name not in (*cleaning, *JOB_NAMES)]
    groups = {"Everyday": everyday, "Cleaning and motion": cleaning, "SpikeInterface's job arguments": list(JOB_NAMES)}
    return "".join(table(title, SorterParams, names) for title, names in groups.items())


def sorter_section(sorter: str) -> str:
    params = params_type(sorter)
    everyday = EVERYDAY[sorter].split()
    others = [name for name in params.model_fields if name not in (*everyday, *SorterParams.model_fields)]
    return (
        "\nThose that all sorters take are in [Recordings](recordings.md#parameters).\n"
        + table("Everyday", params, everyday)
        + table("The paper's steps, and the departures from them", params, others)
    )


def pages() -> dict[Path, str]:
    sections = {"recordings": shared_section(), **{name: sorter_section(name) for name in NAMES}}
    paths = {Path(__file__).with_name(f"{name}.md"): section for name, section in sections.items()}
    return {path: path.read_text("utf-8").partition(HEADING)[0] + HEADING + text for path, text in paths.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
