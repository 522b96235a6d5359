"""What a raw file's numbers mean: their gain and their sign."""

import numpy as np
import pytest
import spikeinterface.core as si
from helpers import command

import spikeinterface_ml as ml
from spikeinterface_ml.signal.checks import check_recording

RATE = 20_000
TIMES = np.arange(2 * RATE)[:, None] / RATE
NOISE = np.random.default_rng(0).normal(size=(len(TIMES), 4))
FIELD = 300 * np.sin(2 * np.pi * 40 * TIMES)
RAW = {"sampling_frequency": RATE, "num_channels": 4}


def test_a_gain_gives_microvolts_also_to_a_sorter_s_copy(tmp_path):
    counts = (100 * NOISE).astype("int16")
    counts.tofile(tmp_path / "a.bin")
    recording = ml.read_recording(tmp_path / "a.bin", dtype="int16", gain=0.25, **RAW)
    recording.dump(tmp_path / "a.json")
    np.testing.assert_array_equal(si.load(tmp_path / "a.json").get_traces(return_in_uV=True), counts / 4)


def test_a_gain_replaces_the_file_s_own_and_keeps_its_zero(tmp_path):
    np.full((10, 4), 32768 + 8, "uint16").tofile(tmp_path / "a.bin")
    own = {"gain_to_uV": 2.0, "offset_to_uV": -65536.0}
    recording = ml.read_recording(tmp_path / "a.bin", dtype="uint16", gain=0.5, **own, **RAW)
    assert (recording.get_traces(return_in_uV=True) == 4).all()


@pytest.mark.parametrize("gain", ["0", "-1", "nan", "inf"])
def test_an_impossible_gain_is_refused(gain):
    with pytest.raises(ml.InputError, match="gain must be a number above 0"):
        command("info", "a.bin", "--gain", gain)


@pytest.mark.parametrize(
    "signal", [20 * NOISE, 0.5 * NOISE, 10 * NOISE + FIELD, 20 * NOISE + [0, 0, 900, -900]], ids=range(4)
)
@pytest.mark.parametrize(("stored", "zero", "given"), [("uint16", 32768, "int16"), ("int16", 0, "uint16")])
def test_the_wrong_sign_is_named_with_its_remedy(signal, stored, zero, given, tmp_path):
    np.round(signal + zero).astype(stored).tofile(tmp_path / "a.bin")
    message = f"seem to be {stored} that was read as {given}.*--dtype {stored} "
    with pytest.raises(ml.InputError, match=message):
        command("info", tmp_path / "a.bin", "--rate", RATE, "--channels", 4, "--dtype", given)
    recording = ml.read_recording(tmp_path / "a.bin", dtype=given, **RAW)
    with pytest.raises(ml.InputError, match=message):
        ml.fit("pseudosorter", recording)
    check_recording(ml.read_recording(tmp_path / "a.bin", dtype=stored, **RAW))


PHASE = np.arange(len(TIMES))[:, None] % 400
RIGHT_SIGNALS = {
    "noise": 20 * NOISE,
    "half a count": 0.5 * NOISE,
    "12 bits around 2048": 20 * NOISE - 32768 + 2048,
    "an offset": 20 * NOISE + 20_000,
    "at one limit": 20 * NOISE + 32767,
    "all of the range": 30_000 * NOISE,
    "pulses from limit to limit": 20 * NOISE + 900 + 1e5 * (PHASE < 20) - 2e5 * ((PHASE >= 10) & (PHASE < 20)),
    "200 ms between the limits": np.where(TIMES < 0.2, 1e9, 20) * NOISE + 900,
    "digital lines": np.where([1, 1, 1, 0], 1e5 * np.sign(FIELD), 20 * NOISE + 900),
    "one input of the other sign": np.where([1, 0, 0, 0], (20 * NOISE) % 65536 - 32768, 20 * NOISE + 900),
    "mostly zeros": 20 * NOISE * (TIMES > 1.2),
}


@pytest.mark.parametrize("signal", RIGHT_SIGNALS.values(), ids=RIGHT_SIGNALS)
@pytest.mark.parametrize(("dtype", "zero"), [("uint16", 32768), ("int16", 0)])
def test_the_right_sign_raises_no_alarm(signal, dtype, zero):
    counts = (np.round(signal).clip(-32768, 32767) + zero).astype(dtype)
    check_recording(si.NumpyRecording([counts], RATE))
