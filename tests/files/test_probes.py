import json
from urllib.error import URLError

import h5py
import numpy as np
import probeinterface
import pytest
import scipy.io
from helpers import command
from rig_files import samples

import spikeinterface_ml as ml
from spikeinterface_ml.files import prb

# Six channels in two shanks, listed out of order. The last one is a sync channel.
CHANNEL_MAP = {
    "chanMap": [3, 1, 2, 5, 4, 6],
    "xcoords": [0, 0, 0, 200, 200, 0],
    "ycoords": [0, 20, 40, 0, 20, 0],
    "kcoords": [1, 1, 1, 2, 2, 1],
    "connected": [1, 1, 1, 1, 1, 0],
}


def opened(tmp_path, channels, **options):
    samples(channels=channels).tofile(tmp_path / "a.bin")
    return ml.read_recording(
        tmp_path / "a.bin", sampling_frequency=3e4, num_channels=channels, dtype="int16", **options
    )


@pytest.mark.parametrize("version", ["rows", "columns", "7.3", "json"])
def test_kilosort_s_channel_maps(version, tmp_path):
    path = tmp_path / ("map.json" if version == "json" else "map.mat")
    values = {name: np.array(vector, float) for name, vector in CHANNEL_MAP.items()}
    if version == "json":
        names = {"xc": "xcoords", "yc": "ycoords", "kcoords": "kcoords"}
        path.write_text(
            json.dumps({"chanMap": [2, 0, 1, 4, 3]} | {new: CHANNEL_MAP[old][:5] for new, old in names.items()})
        )
    elif version == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: vector[None] for name, vector in values.items()})
    else:
        scipy.io.savemat(path, values, oned_as=version[:-1])
    recording = opened(tmp_path, 6, probe=path)
    np.testing.assert_array_equal(recording.get_traces(), samples(channels=6)[:, :5])
    assert recording.get_channel_locations().tolist() == [[0, 20], [0, 40], [0, 0], [200, 20], [200, 0]]
    assert recording.get_channel_groups().tolist() == [0, 0, 0, 1, 1]


def test_tetrodes_that_share_their_coordinates_stay_apart(tmp_path):
    values = {
        "chanMap": np.arange(1, 9),
        "xcoords": np.ones(8),
        "ycoords": np.arange(8) % 4,
        "kcoords": np.arange(8) // 4,
    }
    scipy.io.savemat(tmp_path / "map.mat", values)
    assert opened(tmp_path, 8, probe=tmp_path / "map.mat").get_channel_groups().tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize("changes", [{"chanMap": np.arange(6)}, {"xcoords": [1, 2]}, {"connected": np.zeros(6)}])
def test_a_channel_map_that_makes_no_sense_is_refused(changes, tmp_path):
    scipy.io.savemat(tmp_path / "map.mat", CHANNEL_MAP | changes)
    with pytest.raises(ml.InputError, match=r"map\.mat is not a probe file"):
        opened(tmp_path, 6, probe=tmp_path / "map.mat")


TETRODE = "{'channels': [0, 1, 2, 3], 'geometry': {c: (0, 20 * c) for c in range(4)}}"
OTHER = "{'channels': [4, 5, 6, 7], 'geometry': {c: (300, 20 * c) for c in range(4, 8)}}"
PRB_FILES = {
    "a later group": f"channel_groups = {{0: {TETRODE}}}\nchannel_groups[1] = {OTHER}",
    "update": f"channel_groups = {{0: {TETRODE}}}\nchannel_groups.update({{1: {OTHER}}})",
    "edits": f"""
channel_groups = {{7: {TETRODE}, **{{2: {OTHER}}}, 3: dict(channels=[8], geometry={{8: (9, 9)}})}}
channel_groups[7]['channels'].remove(1)
channel_groups[7]['channels'] += [11]
channel_groups[7]['geometry'][11] = [-5.5, 2 ** 3]
channel_groups[2]['channels'] = [7, 5]
del channel_groups[3]
""",
    "twelve groups": """
channel_groups = {g: {"channels": [11 - g], "geometry": {11 - g: (g % 3, g // 3)}} for g in range(12)}
""",
    "numpy": """
import numpy as np
from numpy import arange
order = np.array([3, 1, 0, 2], dtype=np.int32)
ys = np.linspace(0, 60, 4)
channel_groups = {
    s: {"channels": (arange(4) + 4 * s)[order],
        "geometry": dict(zip(np.arange(4 * s, 4 * s + 4), zip([s * 250] * 4, ys)))}
    for s in np.setdiff1d(np.arange(3), [1])
}
""",
    "functions and loops": """
"A shank is a zigzag."
import itertools, math
def places(count, left=0, step=25):
    found = list()
    while True:
        if len(found) == count:
            return found
        found.append((left + (20 if len(found) % 2 and step > 0 else 0), -len(found) * step / math.sqrt(2)))
dead = {2, 9}
channel_groups = {1: dict(), 2: {}}
for number, first in enumerate([0, 6], 1):
    wires = list(reversed(range(first, first + 6)))
    channel_groups[number]["geometry"] = dict(zip(wires, places(6, left=200 * number)))
    channel_groups[number]["graph"] = list(itertools.combinations(wires[:3], 2))
    channel_groups[number]["channels"] = []
    for wire in wires:
        if wire in dead:
            continue
        channel_groups[number]["channels"].append(wire)
total_nb_channels = sum(len(group["channels"]) for group in channel_groups.values())
""",
    "a copied and renumbered group": f"""
first = {TETRODE}
second = dict(first, channels=[8, 9], geometry={{8: (90, 0), 9: (90, 9), 10: (90, 20), 11: (90, 40)}})
second["channels"] = [c + 2 for c in second["channels"]]
channel_groups = {{0: first, 1: second}}
""",
}


def with_prb(tmp_path, text):
    (tmp_path / "a.prb").write_text(text)
    return opened(tmp_path, 12, probe=tmp_path / "a.prb")


def layout_of(recording):
    return list(zip(recording.channel_ids, recording.get_channel_groups(), recording.get_channel_locations().tolist()))


@pytest.mark.parametrize("text", PRB_FILES.values(), ids=PRB_FILES)
def test_a_prb_file_gives_what_python_makes_of_it(text, tmp_path):
    exec(text, names := {})
    expected = [
        (channel, index, list(group["geometry"][channel]))
        for index, group in enumerate(names["channel_groups"].values())
        for channel in group["channels"]
    ]
    assert layout_of(with_prb(tmp_path, text)) == sorted(expected)


def test_a_prb_file_of_python_2_with_places_in_lists_that_repeat(tmp_path):
    text = "channel_groups = {g: {'channels': xrange(g, g + 1) + range(g + 4, g + 5), 'geometry': [[0, 0], [0, 9]]} "
    layout = layout_of(with_prb(tmp_path, text + "for g in (0, 1)}"))
    assert layout == [(0, 0, [0, 0]), (1, 1, [200, 0]), (4, 0, [0, 9]), (5, 1, [200, 9])]


@pytest.mark.parametrize(
    ("last_lines", "message"),
    [
        (f"channel_groups = {{1: {TETRODE},\n1: {OTHER}}}", "line 3: 1 is given twice"),
        (f"channel_groups[0] = {OTHER}", "line 2: this replaces a group"),
        (f"channel_groups = {{1: {OTHER}}}", "line 2: this replaces a group"),
        (f"channel_groups.update({{0: {OTHER}}})", "line 2: this replaces a group"),
        (f"channel_groups[0] = {{}}\nchannel_groups[0].update({OTHER})", "line 2: this replaces a group"),
        ("channel_groups[0]['channels'] = [4, 5]", "line 2: this replaces a group"),
        (f"channel_groups[1] = {TETRODE}", "channel 0 is listed twice"),
        ("channel_groups[0]['channels'].append(4)", "channel 4 has no place in the geometry of group 0"),
        ("channel_groups[0]['geometry'][1] = (0, 0)", "channels 0 and 1 have the same place"),
        ("channel_groups[0].update(channels=[1, 0], geometry=[(0, 0), (0, 9)])", "order of group 0's geometry"),
        ("channel_groups[1] = {'channels': [4]}", "group 1 needs both"),
        ("channel_groups[1]['channels'] = [4]", "line 2: there is no 1"),
        ("\nchannel_groups[1] = {", "line 3: '{' was never closed"),
        ("import os", "line 2: 'import os' is unknown"),
        ("open('written', 'w')", "line 2: 'open' is unknown"),
        ("np.arange(4).tofile('written')", "line 2: .*tofile.* is unknown"),
        ("np.save('written', [1])", "line 2: 'np.save' is unknown"),
        ("a = range.__class__", "line 2: .* is unknown"),
        ("while True: pass", "line 2: .*more steps"),
        ("a = range(10**15)", "line 2: .*more steps"),
        ("a = np.arange(0, 1, 1e-15)", "line 2: .*more steps"),
        ("a = [0] * 10**15", "line 2: .*more steps"),
        ("a = np.arange(900) + np.arange(900).reshape(-1, 1)", "line 2: .*more steps"),
        ("a = [0]\nfor i in range(99): a += a", "line 3: .*more steps"),
        ("a = [0]\nfor i in range(99): a = [a, a]\nb = np.array(a)", "line 4: .*more steps"),
        ("a = 9 ** 9 ** 9", "line 2: math range"),
        ("a = 9\nfor i in range(99): a *= a", "line 3: .*too large"),
        ("def f(): return f()\nf()", "line 2: .*recursion"),
    ],
)
def test_a_prb_file_that_would_lose_channels_or_do_more_is_refused(last_lines, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(prb, "_MAX_STEPS", 20_000)
    with pytest.raises(ml.InputError, match=rf"a\.prb .*{message}"):
        with_prb(tmp_path, f"channel_groups = {{0: {TETRODE}}}\n{last_lines}")
    assert not list(tmp_path.glob("written*"))


@pytest.mark.parametrize("writer", ["prb", "pandas"])
def test_what_probeinterface_writes(writer, tmp_path):
    probe = probeinterface.generate_multi_shank(num_shank=2, num_columns=1, num_contact_per_column=6)
    wiring = np.random.default_rng(0).permutation(12)
    probe.set_device_channel_indices(wiring)
    group = probeinterface.ProbeGroup()
    group.add_probe(probe)
    path = tmp_path / ("a.prb" if writer == "prb" else "a.csv")
    if writer == "prb":
        probeinterface.write_prb(path, group, total_nb_channels=12, radius=100, group_mode="by_shank")
    else:
        group.to_dataframe(complete=True).to_csv(path)
    expected = sorted(zip(wiring, probe.shank_ids.astype(int), probe.contact_positions.tolist()))
    assert layout_of(opened(tmp_path, 12, probe=path)) == expected


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("0,0\n0,22.5\n200,0\n", [0, 0, 0]),
        ("# y x\n0.0e+00 0.0e+00\n2.25e+01 0.0e+00\n0.0e+00 2.0e+02\n", [0, 0, 0]),
        ("Channel;X (µm);Y (µm);Shank\n2;200;0;10\n0;0;0;9\n1;0;22,5;9\n", [0, 0, 1]),
        ("x,y,z,tetrode\n0,0,5,a\n0,22.5,5,a\n200,0,9,b\n", [0, 0, 1]),
    ],
)
def test_a_probe_as_a_table_of_places(text, groups, tmp_path):
    (tmp_path / "a.csv").write_text(text, "cp1252")
    layout = layout_of(opened(tmp_path, 3, probe=tmp_path / "a.csv"))
    assert layout == list(zip(range(3), groups, [[0, 0], [0, 22.5], [200, 0]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n0,20\n", "2 contacts and no wiring, for 3 channels"),
        ("0,0,0\n1,0,20\n", "line 1: 3 values where 2"),
        ("x (mm),y (mm)\n0,0\n", "needs a header with x_um, y_um"),
        ("# places in mm\n0,0\n", "another unit"),
        ("# channel depth\n0 0\n", "needs a header with x_um, y_um"),
        ("x,y,shank\n0,0,a\n0,20,\n200,0,b\n", "line 3: the shank is blank"),
        ("channel,x,y\n1,0,0\n2,0,20\n", "must count from 0"),
        ("channel,x,y\n0,0,0\n0,0,20\n", "channel 0 is listed twice"),
        ("channel,x,y\n0,0,0\n1.5,0,20\n", "channel 1.5 is not a whole number"),
        ("amplifier_channel,x,y\n2,0,0\n0,0,20\n1,0,40", "Name it channel"),
        ("x,y,shank_no\n0,0,0\n0,20,0\n9,0,1", "Name it shank"),
        ("# site depth\n0 0\n1 20\n2 40", "needs a header"),
    ],
)
def test_an_unclear_table_of_places_is_refused(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ml.InputError, match=message):
        opened(tmp_path, 3, probe=tmp_path / "a.csv")


def test_a_table_can_leave_a_channel_out(tmp_path):
    (tmp_path / "a.csv").write_text("electrode,chanMap,xcoords,ycoords,connected\n7,2,0,0,1\n8,1,0,20,0\n9,0,0,40,1")
    assert layout_of(opened(tmp_path, 3, probe=tmp_path / "a.csv")) == [(0, 0, [0, 40]), (2, 0, [0, 0])]


@pytest.mark.parametrize("place", ['"n/a"', "NaN"])
def test_a_json_probe_with_a_missing_place_is_refused(place, tmp_path):
    path = tmp_path / "a.json"
    probeinterface.write_probeinterface(path, probeinterface.generate_linear_probe(2, ypitch=77))
    path.write_text(path.read_text().replace("77.0", place))
    with pytest.raises(ml.InputError, match=r"a\.json is not a probe file"):
        opened(tmp_path, 2, probe=path)


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A computer without the internet, which once fetched one probe."""

    def refuse(_):
        raise URLError("no network")

    monkeypatch.setattr("probeinterface.library.urlopen", refuse)
    monkeypatch.setattr("probeinterface.library.get_cache_folder", lambda: tmp_path)
    probe = probeinterface.generate_linear_probe(32, ypitch=25)
    probe.set_contact_ids([str(number) for number in range(1, 33)])
    (tmp_path / "main" / "neuronexus").mkdir(parents=True)
    probeinterface.write_probeinterface(tmp_path / "main" / "neuronexus" / "A1x32-5mm-25-177.json", probe)
    return probe


def test_a_probe_from_the_library_with_its_wiring(library, tmp_path):
    name = "neuronexus/A1x32-5mm-25-177"
    with pytest.warns(ml.SortingWarning, match="give --wiring"):
        np.testing.assert_array_equal(
            opened(tmp_path, 32, probe=name).get_channel_locations(), library.contact_positions
        )
    library.wiring_to_device("H32>RHD2132")
    places = opened(tmp_path, 32, probe=name, wiring="H32>RHD2132").get_channel_locations()
    np.testing.assert_array_equal(places[library.device_channel_indices], library.contact_positions)
    with pytest.raises(ml.InputError, match=r"does not fit this probe.*H32>RHD2132"):
        raw = ("--rate", 3e4, "--channels", 32, "--dtype", "int16")
        command("info", tmp_path / "a.bin", *raw, "--probe", name, "--wiring", "ASSY-156>RHD2164")


@pytest.mark.parametrize(
    ("name", "message"),
    [("neuronexus/A9", "needs the internet"), ("A9", "with its maker"), ("probes/a.json", "is not a file")],
)
def test_a_probe_that_is_nowhere_names_the_remedy(name, message, library, tmp_path):
    with pytest.raises(ml.InputError, match=message):
        opened(tmp_path, 32, probe=name)
