"""Sections of text, tables and pictures, as one self-contained HTML page."""

import base64
import importlib.metadata
import io
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..core.outputs import Output

_PACKAGES = ("spikeinterface-ml", "spikeinterface", "numpy", "scipy", "numba", "torch", "scikit-learn")


class Table(NamedTuple):
    title: str
    explanation: str
    rows: pd.DataFrame


class Picture(NamedTuple):
    caption: str
    png_base64: str
    is_wide: bool = False


@dataclass
class Section:
    title: str
    summary: str = ""
    notes: list[str] | None = None  # None if it is not known whether there were any
    tables: list[Table] = field(default_factory=list)
    figures: list[Picture] = field(default_factory=list)
    details: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    units: pd.DataFrame | None = None  # the whole `unit_table`, of which the page shows a part


def picture(
    caption: str, draw: Callable[..., Any], *, inches: tuple[float, float] = (4.6, 3.2), is_wide: bool = False
) -> Picture:
    """`draw` is called with `ax`."""
    figure = Figure(figsize=inches, layout="constrained")
    draw(ax=figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    return Picture(caption, base64.b64encode(png.getvalue()).decode(), is_wide)


def _format_cell(value: Any) -> str:
    if pd.isna(value):
        return "–"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.3g}" if abs(float(value)) < 1000 else f"{value:,.0f}"


def write_page(output: Output, *, title: str, sections: Sequence[Section]) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["cell"] = _format_cell
    versions = {"Python": platform.python_version(), **{name: importlib.metadata.version(name) for name in _PACKAGES}}
    page = environment.get_template("page.html").render(title=title, sections=sections, versions=versions)
    output.scratch_file.write_bytes(page.encode(errors="replace"))
    output.publish()
