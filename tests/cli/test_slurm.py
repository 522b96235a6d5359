"""`batch --slurm`, for recordings that SpikeInterface's own Slurm scripts cannot describe."""

import os
import shutil
import socket
import sys

import pandas as pd
import probeinterface
import pytest
from confined import run_confined
from helpers import assert_identical, command, scene
from rig_files import write_spikeglx
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml

PARAMS = {"match_templates": False}  # the workers then have little to compile
BATCH = ["batch", "data", "--sorter", "rt_sort", "--probe", "probe.json", "--set", "match_templates=false", "--slurm"]
BATCH += [f"--slurm-option={option}" for option in ("cores=1", "memory=1GB", "walltime=10:00", "interface=lo")]
SBATCH = """
if [ "$1" = --test-only ]; then grep -q nowhere && echo invalid partition >&2 && exit 1; exit 0; fi
sed '/dask_worker/s/^/exec /' "$1" > job.sh
bash job.sh > job.log 2>&1 &
echo Submitted batch job $!
"""
SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
AuthType=auth/none
CredType=cred/none
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/pgid
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    """Two SpikeGLX runs, of which a probe file takes some channels."""
    monkeypatch.chdir(tmp_path)
    recording = scene("rt_sort")[0]
    for name, stop in (("a", None), ("b", 150_000)):
        write_spikeglx(
            tmp_path / "data" / f"{name}_g0", f"{name}_g0_t0", recording.get_traces()[:stop, [*range(12), 0]]
        )
    probeinterface.write_probeinterface("probe.json", recording.get_probe())


def assert_sorted_as_here():
    assert pd.read_csv("sorted/outcomes.csv")["outcome"].tolist() == ["sorted"] * 2
    for name in ("a_g0", "b_g0"):
        recording = ml.read_recording(f"data/{name}", probe="probe.json")
        expected = ml.fit("rt_sort", recording, **PARAMS).sort(recording)
        assert len(expected.to_spike_vector()) > 50
        assert_identical(expected, read_sorter_folder(f"sorted/{name}"))


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Of sbatch and scancel, with a partition that is not there."""
    if sys.platform == "win32":
        pytest.skip("Slurm's commands are stood in for by shell scripts")
    (tmp_path / "bin").mkdir()
    scripts = {
        "sbatch": SBATCH,
        "scancel": 'kill "$1"',
    }
    for name, script in scripts.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.whole_system
def test_with_a_stand_in_for_sbatch(recordings, stand_in, tmp_path):
    assert command(*BATCH).exit_code == 0
    assert_sorted_as_here()
    assert all(text in (tmp_path / "job.sh").read_text() for text in ("-t 10:00", "--cpus-per-task=1", "tls://"))


@pytest.mark.parametrize(("option", "message"), [("queue=nowhere", "invalid partition"), ("mem=1G", "no option 'mem'")])
def test_a_job_that_cannot_run_is_refused_at_once(option, message, recordings, stand_in):
    with pytest.raises(ml.InputError, match=message):
        command(*BATCH, "--slurm-option", option)


@pytest.mark.whole_system
def test_on_a_real_slurm_of_one_node(recordings, tmp_path):
    if not (shutil.which("slurmctld") and shutil.which("slurmd") and os.geteuid() == 0):
        pytest.skip("needs Slurm's daemons, and the superuser")
    (tmp_path / "slurm.conf").write_text(SLURM_CONF.format(host=socket.gethostname().split(".")[0], folder=tmp_path))
    for name in ("state", "spool"):
        (tmp_path / name).mkdir()
    script = 'slurmctld -L "$PWD/slurmctld.log" && slurmd && "$@" && squeue --noheader --states=PD,R > left'
    batch = [sys.executable, "-m", "spikeinterface_ml", *BATCH, "--workers", 2]
    environment = os.environ | {"SLURM_CONF": str(tmp_path / "slurm.conf")}
    result = run_confined("sh", "-c", script, "sh", *batch, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
    assert_sorted_as_here()
    assert (tmp_path / "left").read_text() == "" and list(tmp_path.glob("sorted/slurm_logs/*.err"))
    assert (tmp_path / "slurmctld.log").read_text().count("_slurm_rpc_submit_batch_job") == 2
