"""A GPU gives the CPU's results. Those tests run on each one that torch finds, and skip where it finds none."""

import numpy as np
import pytest
import torch
from helpers import assert_accurate, assert_same, clean, fitted, scene, sorted_by
from spikeinterface.sorters import sorter_dict

import spikeinterface_ml as ml
from spikeinterface_ml.core.networks import choose_device, torch_threads
from spikeinterface_ml.pseudosorter.batches import augmented
from spikeinterface_ml.rt_sort import detector
from spikeinterface_ml.rt_sort.detector_files import read_detector
from spikeinterface_ml.rt_sort.detector_shape import step_samples
from spikeinterface_ml.rt_sort.network import CONTEXT_STEPS, TorchRun

GPUS = [
    pytest.param(name, marks=pytest.mark.skipif(not is_found, reason=f"torch finds no {name} device"))
    for name, is_found in {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}.items()
]


@pytest.mark.parametrize("rate_hz", [20_000, 30_000])
@pytest.mark.parametrize("device", ["cpu", *GPUS])
def test_the_detector_in_torch_gives_numba_s_scores_however_the_signal_is_cut(device, rate_hz):
    shipped = read_detector(detector.SHIPPED)
    step = step_samples(rate_hz)
    traces = 3 * np.random.default_rng(0).standard_normal((300 * step, 19), np.float32)
    expected = shipped.start(rate_hz, gains=np.ones(19), device="cpu")(traces, traces)
    run = TorchRun(shipped.weights, step=step, channels=19, device=device)
    logits = np.concatenate([run(part, part) for part in np.split(traces, step * np.array([1, 1, 40]))])
    settled = slice(CONTEXT_STEPS * step, None)
    np.testing.assert_allclose(logits[settled, :19], expected[settled, :19], atol=2e-3)


def test_sorting_with_the_detector_in_torch_gives_the_same_spikes(monkeypatch):
    """What a GPU would run, apart from the device."""
    expected = clean("rt_sort")
    monkeypatch.setattr(detector, "CPU_NAMES", ())
    assert_same(expected, fitted("rt_sort").sort(scene("rt_sort")[0]))


@pytest.mark.parametrize("device", GPUS)
def test_a_gpu_fits_the_true_units_and_sorts_as_the_cpu_does(sorter, device):
    recording, truth = scene(sorter)
    assert_accurate(sorter, truth, sorted_by(sorter, recording, device=device))
    assert_same(clean(sorter), fitted(sorter).sort(recording, device=device))


@pytest.mark.parametrize("device", GPUS)
def test_a_seed_gives_the_same_random_numbers_on_a_gpu(device):
    views = [
        augmented(torch.ones(2, 30, 3, 16, device=each), max_noise=1, rich=True, generator=torch.manual_seed(0)).cpu()
        for each in ("cpu", device)
    ]
    torch.testing.assert_close(*views)


def test_auto_is_the_cpu_even_beside_a_gpu_and_tf32_is_off_meanwhile(sorter, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    assert choose_device("auto").type == "cpu"
    assert [sorter_dict[sorter].use_gpu({"device": name}) for name in ("auto", "cuda")] == [False, True]
    with torch_threads():
        assert not torch.backends.cudnn.allow_tf32 and not torch.backends.cuda.matmul.allow_tf32
    assert torch.backends.cudnn.allow_tf32


def test_a_missing_apple_gpu_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(ml.InputError, match="no Apple GPU"):
        ml.fit("rt_sort", scene("rt_sort")[0], device="mps")
