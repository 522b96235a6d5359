from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from helpers import ROOT, trains
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_ml import InputError
from spikeinterface_ml._methods import params_type
from spikeinterface_ml.cusp.training import recipe as cusp_training
from spikeinterface_ml.files.configs import read_config, read_settings
from spikeinterface_ml.files.labels import read_labels
from spikeinterface_ml.files.listing import find_recordings
from spikeinterface_ml.files.tables import read_table, write_table
from spikeinterface_ml.files.text import read_text
from spikeinterface_ml.files.times import PERIOD_COLUMNS, TIME_COLUMN
from spikeinterface_ml.rt_sort.training import recipe as detector_training


@pytest.mark.parametrize(
    "data",
    [
        b"1.5\n2.25\n",
        b"\xef\xbb\xbftime_s\r\n1.5\r\n2.25\r\n\r\n",
        "Time (s)\tnote\r\n1.5\tcafé\r\n2.25\t\r\n".encode("utf-16"),
        b"sep=;\ntime_s;note\n1,5;a\n2,25;b\n;\n",
        b'Stimuli of day 3,\n,\n"note","time_s"\n"a, b","1.5"\nc, 2.25E+00\n',
        b'time_s,note\n1.5,"two\nlines"\n2.25,\n',
        "Séance 3;\r\ntime_s;durée €\r\n1,5;café\r\n2,25;à côté\r\n".encode("cp1252"),
        "time_s,メモ\r\n1.5,表示\r\n2.25,ソ\r\n".encode("shift_jis"),
        b"# a comment\rtime_s\r1.5\r2.25",
        b"# pulses of 1 ms\n1.5\n2.25\n",
        b"# CS-US onsets\n1.5\n2.25\n",
        b"# onsets in seconds, width in ms\n1.5\n2.25\n",
        b"Stimuli of day 3\nTime (s)\n1.5\n2.25\n",
        b"   1.5000000e+000\r\n   2.2500000e+000\r\n",
        b"unit   Time (s)\n   a   1.5\n  bb   2.25\n",
    ],
)
def test_tables_as_spreadsheets_save_them(data, tmp_path):
    (tmp_path / "times.csv").write_bytes(data)
    assert read_table(tmp_path / "times.csv", TIME_COLUMN)["time_s"].tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"time_s\n1,5\n", "line 2.*a point, not a comma"),
        (b"1,5\n2,25\n", "line 1.*a point, not a comma"),
        (b"time_ms\n1500\n", "needs a header with time_s"),
        (b"time_s,note\n1\xa0500,a\n", "line 2.*not a plain number"),
        *(
            (b"# %b\n1500\n" % name, "another unit")
            for name in (b"time_ms", b"pulse times in ms", b"timeMs", b"frames")
        ),
        *((b"# %b\n1500\n" % name, "another unit") for name in (b"sample_index", b"time [min]", b"time\n# unit: ms")),
        (b"unit time (ms)\na 1500\n", "needs a header with time_s"),
        (b"time ms\n1500 ms\n", "needs a header with time_s"),
        (b"time_s\n1 500\n2 500\n", "line 2: 2 values"),
        (b"unit time_s size\na 1 5\n2 5\n", "line 3: 2 values"),
        (b"time_s\n1e999\n", "line 2.*not a plain number"),
        (b"PK\3\4\0\0\xb5", "is binary"),
        (b"Time (\xb5s)\n1500\n", "needs a header with time_s"),
        (b"time_s\n1.5 s\n", "line 2.*not a plain number"),
        (b"time_s,time\n1,2\n", "two columns"),
        (b"", "empty"),
        (b"time_s\n", "no rows"),
        (b"time_s\n#DIV/0!\n2\n", "line 2.*not a plain number"),
        (b"unit,time_s\na,1\nTotal,1\n", "line 3 is a total"),
        (b'time_s,note\n1,"a\n2,b\n', "never closed"),
    ],
)
def test_ambiguous_tables_are_refused(data, message, tmp_path):
    (tmp_path / "times.csv").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "times.csv", TIME_COLUMN)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({}, [0, 1]),
        ({"header": "periods to leave out", "fmt": "%12.6f"}, [0, 1]),
        ({"header": "stop_s start_s", "footer": "end"}, [1, 0]),
        ({"header": "Day 3\nStop (s), Start (s), size"}, [1, 0, 0]),
    ],
)
def test_tables_from_savetxt(options, order, delimiter, tmp_path):
    periods = np.array([[0.015625, 1.5], [20, 1234.25]])
    np.savetxt(tmp_path / "a.txt", periods[:, order], delimiter=delimiter, **options)
    table = read_table(tmp_path / "a.txt", PERIOD_COLUMNS)
    np.testing.assert_array_equal(np.c_[table["start_s"], table["stop_s"]], periods)


@pytest.mark.parametrize("column", ["unit", "cluster_id"])
def test_labels_from_savetxt_keep_their_units_numbers(column, tmp_path):
    np.savetxt(tmp_path / "a.txt", [[12, 0.1], [3, 0.2], [12, 0.3]], header=f"{column} time_s")
    recording = si.NumpyRecording([np.zeros((1000, 1))], 1000)
    sorting = read_labels(tmp_path / "a.txt", recording, units=["3", "12"])
    assert [train.tolist() for train in trains(sorting)] == [[200], [100, 300]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["25°C/a.bin\n", "“½”\n", "données/Müller.bin\n", "x (µm)\n", ""])
def test_short_texts_keep_their_signs(text, encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a.txt") == text


@pytest.mark.parametrize("name", ["rt_sort_maxwell", "rt_sort_maxwell.yaml", "configs/rt_sort_maxwell.yaml"])
def test_a_shipped_config_is_found_from_anywhere_unless_the_user_has_one(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rt_sort_maxwell").mkdir()
    assert read_settings(Path(name)) == read_config(ROOT / "configs" / "rt_sort_maxwell.yaml")
    Path("configs").mkdir()
    Path(name).with_suffix(".yaml").write_text("seed: 7")
    assert read_settings(Path(name)) == {"seed": 7}


@pytest.mark.parametrize("name", ["maxwell", "mine/configs/rt_sort_maxwell.yaml", "rt_sort_maxwell.json"])
def test_a_missing_config_lists_the_shipped_ones(name):
    with pytest.raises(InputError, match=r"not a file.*rt_sort_maxwell, .*train_cusp"):
        read_settings(Path(name))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.yaml", "seed:\t3\r\n"), ("a.json", '{"seed": 3}'), ("a.toml", "seed = 3\r\n")]
)
def test_configs_from_windows(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_config(tmp_path / name) == {"seed": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "given twice"),
        ("a: &x [1]\nb: *x", "aliases"),
        ("a: " + "[" * 100 + "]" * 100, "nested"),
        ("a: !!python/object/apply:os.getcwd []", "not a valid config"),
        ("seed=3", "names and values"),
    ],
)
def test_bad_configs_are_refused(text, message, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "a.yaml")


@given(st.text(alphabet='time_s01.,;:-e"\t\n #[]{}&*!', max_size=40))
def test_any_text_is_read_or_refused(tmp_path, text):
    (path := tmp_path / "file.yaml").write_text(text)
    for read, kind in ((read_config, dict), (lambda path: read_table(path, TIME_COLUMN)["time_s"], np.ndarray)):
        try:
            assert isinstance(read(path), kind)
        except InputError as error:
            assert "file.yaml" in str(error)


def test_a_list_of_recordings_may_name_the_home_folder_but_not_be_empty(tmp_path):
    (path := tmp_path / "list.txt").write_text('# day 1\n"~/a b.bin"\n')
    assert find_recordings([path], pattern=None, output=tmp_path).recordings == [Path.home().resolve() / "a b.bin"]
    path.write_text("# day 1\n")
    with pytest.raises(InputError, match="lists no recording"):
        find_recordings([path], pattern=None, output=tmp_path)


def test_formulas_stay_text(tmp_path):
    write_table(pd.DataFrame({"name": ["=1+1", "@x", "plain"], "value": [-1, 2, 3]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["name,value", "'=1+1,-1", "'@x,2", "plain,3"]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_are_valid(path):
    recipes = {"train_rt_sort": detector_training.SHIPPED_RECIPE, "train_cusp": cusp_training.SHIPPED_RECIPE}
    values = read_config(path)
    if path.stem in recipes:
        assert type(recipes[path.stem]).checked(values) == recipes[path.stem]
    else:
        sorter = next(name for name in ("pseudosorter", "rt_sort", "cusp") if path.name.startswith(name))
        assert values.items() <= params_type(sorter).resolve(values).model_dump().items()


def test_only_the_edits_of_a_copy_of_all_defaults_override_the_papers_preset():
    params = params_type("rt_sort")
    assert params.resolve(params().model_dump() | {"preset": "paper"}).fit_duration_s == 300
    assert params.resolve(params().model_dump() | {"preset": "paper", "fit_duration_s": 120}).fit_duration_s == 120


def test_the_paper_preset_also_works_on_a_copy_of_the_defaults():
    params = params_type("pseudosorter")
    resolved = params.resolve({**params().model_dump(mode="json"), "preset": "paper", "detect_threshold": 6})
    assert (resolved.hidden_sizes, resolved.detect_threshold) == ([500, 500, 2000], 6)
