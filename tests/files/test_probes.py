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
