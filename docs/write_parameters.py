"""Rewrites the last section of each sorter's page from its parameter model: python docs/write_parameters.py"""

import json
from pathlib import Path

from spikeinterface_ml._methods import NAMES, params_type
from spikeinterface_ml.core.params import SorterParams

HEADING = "\n## Parameters\n"


def section(params: type[SorterParams]) -> str:
    shared = () if params is SorterParams else SorterParams.model_fields
    lines = (
        [HEADING]
        if not shared
        else [HEADING, "Those that all sorters take are in [Recordings](recordings.md#parameters).\n"]
    )
    lines += ["| Name | Default | Meaning |", "|---|---|---|"]
    for name, field in params.model_fields.items():
        if name not in shared:
            default = round(field.default, 4) if isinstance(field.default, float) else field.default
            preset = params.safeguards_off() | params.PAPER
            paper = f" (paper: `{json.dumps(preset[name])}`)" if name in preset else ""
            lines.append(f"| `{name}` | `{json.dumps(default)}`{paper} | {field.description} |")
    return "\n".join(lines) + "\n"


def pages() -> dict[Path, str]:
    models = {"recordings": SorterParams, **{name: params_type(name) for name in NAMES}}
    paths = {Path(__file__).with_name(f"{name}.md"): params for name, params in models.items()}
    return {path: path.read_text("utf-8").partition(HEADING)[0] + section(params) for path, params in paths.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
