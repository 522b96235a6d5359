import re

import numpy as np
import pytest
from dirty import troubled
from helpers import clean, facts, fitted, from_trains, like, scene, trains

import spikeinterface_ml as ml
from spikeinterface_ml import report
from spikeinterface_ml.report.unit_cards import autocorrelogram


def test_exports_that_cannot_work_are_refused(tmp_path):
    recording, sorting = scene("pseudosorter")[0], clean("pseudosorter")
    ml.export_to_phy(sorting, recording, tmp_path / "phy")
    with pytest.raises(ml.InputError, match="already exists"):
        ml.export_to_phy(sorting, recording, tmp_path / "phy")
    with pytest.raises(ml.InputError, match="nothing to show"):
        ml.export_to_phy(sorting.select_units([]), recording, tmp_path / "other")
    with pytest.raises(ml.InputError, match="after the recording's end"):
        ml.export_to_phy(sorting, recording.frame_slice(0, 30_000), tmp_path / "other")
    assert [path.name for path in tmp_path.iterdir()] == ["phy"]


def test_the_report_is_self_contained(sorter, tmp_path):
    page = report.write_report(
        clean(sorter), scene(sorter)[0], tmp_path / "report.html", model=fitted(sorter)
    ).read_text("utf-8")
    assert page.count("data:image/png") >= 3 and not re.search(r'(src|href)="(?!data:|#)|<script', page)
    assert f"{clean(sorter).get_num_units()} units" in page and "max_noise_ratio" in page and ml.__version__ in page


def test_names_stay_text(tmp_path):
    recording, truth = scene("pseudosorter")
    named = like(recording, recording.get_traces(), channel_ids=["<b>0", "$x^$", "=1+1", "d"])
    sorting = from_trains(trains(truth), 20_000).rename_units(["<b>unit", "$\\oops$", "=1+1", "<script>"])
    page = report.write_report(sorting, named, tmp_path / "report.html", title="<b>file").read_text("utf-8")
    assert (
        "<b>" not in page
        and "<script>" not in page
        and all(f"&lt;b&gt;{name}" in page for name in ("file", "unit", "0"))
    )


def test_the_report_shows_what_was_masked_and_left_unexplained(tmp_path):
    rig, recording = troubled("pseudosorter", "transients", "dead_channel")
    rig.traces[::5000, 3] -= 14  # too small to be masked
    sorting = fitted("pseudosorter").sort(recording, keep_unsorted=True)
    page = report.write_report(sorting, recording, tmp_path / "report.html").read_text("utf-8")
    for words in ("Masked periods", "no unit explains", "A stretch of", "autocorrelogram", "Estimated accuracy"):
        assert words in page
    assert "to 15.0 s" in next(note for note in facts(sorting)["notes"] if "had no signal" in note)


def test_an_autocorrelogram_counts_each_interval_on_both_sides():
    counts = autocorrelogram(np.array([0, 35, 128, 1000]), max_lag=250)
    assert np.flatnonzero(counts).tolist() == [25 - 13, 25 - 10, 25 - 4, 25 + 3, 25 + 9, 25 + 12]
