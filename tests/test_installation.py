"""The package as users get it: built, and installed outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from helpers import ROOT, SORTERS, python, scene

import spikeinterface_ml as ml


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}


@pytest.mark.whole_system
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_sorts_without_being_imported(route, tmp_path):
    source = tmp_path / "source"
    for name in ("spikeinterface_ml", "hook", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        python(None, "-m", "build", "--wheel", "--no-isolation", source)
        (target,) = (source / "dist").glob("*.whl")
    else:
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "Copy"],
        ):
            subprocess.run(["git", *arguments], cwd=source, check=True, capture_output=True)
        target = f"git+{source.as_uri()}"
    venv.create(tmp_path / "env")
    site = tmp_path / "env" / "lib" / f"python{sys.version_info.major}.{sys.version_info.minor}" / "site-packages"
    python(None, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, target)
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))  # its own .pth files are not read

    names = SORTERS if route == "wheel" else ()  # the files are the same, and each copy would compile anew
    for name in names:
        scene(name)[0].save(folder=tmp_path / name)
    # Without templates, whose kernels would take minutes to compile again.
    runs = {name: {} if name == "cusp" else {"match_templates": False} for name in names}
    code = f"""
import sys, spikeinterface.core as si, spikeinterface.sorters as ss
assert set({SORTERS}) <= set(ss.installed_sorters())
for name, params in {runs}.items():
    print(len(ss.run_sorter(name, si.load(name), folder=name + "_sorted", **params).to_spike_vector()))
from pathlib import Path
from spikeinterface_ml.files.configs import read_settings
print(read_settings(Path("train_cusp"))["seed"])
print(sys.modules["spikeinterface_ml"].__file__)
"""
    result = subprocess.run(
        [tmp_path / "env" / "bin" / "python", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-2000:]
    sortings = [ml.fit(name, scene(name)[0], **params).sort(scene(name)[0]) for name, params in runs.items()]
    assert result.stdout.splitlines() == [
        *(str(len(sorting.to_spike_vector())) for sorting in sortings),
        "1000",
        str(site / "spikeinterface_ml" / "__init__.py"),
    ]
    assert files_in(site / "spikeinterface_ml") == files_in(source / "spikeinterface_ml")
    assert files_in(site / "spikeinterface_ml_configs") == files_in(source / "configs")


@pytest.mark.whole_system
def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    """Files stand where the caches' folders would be, which stops the superuser too."""
    shutil.copytree(
        ROOT / "spikeinterface_ml", tmp_path / "spikeinterface_ml", ignore=shutil.ignore_patterns("__py*__")
    )
    for package in (tmp_path / "spikeinterface_ml").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    code = (
        "import numpy as np; from spikeinterface_ml.signal import filters; "
        "print(filters.filter_clean(np.ones((99, 1), 'f4'), 30000, (300, 6000)).max(), filters.__file__)"
    )
    assert python(code, cwd=tmp_path, env=environment).split() == [
        "0.0",
        str(tmp_path / "spikeinterface_ml/signal/filters.py"),
    ]
