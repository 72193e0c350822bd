"""Worker processes, a Dask cluster, and a run that is killed."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
from compare_cases import SMALL, SMALL_TOML, direct, metrics, read_csv, run
from places import ROOT

from d2d_gym import InputError
from d2d_gym.evaluation import PolicyFailedWarning
from d2d_gym.parallel import dask_cluster

OWN_MODULE = """
import os
import numpy as np

def dice(obs):
    return np.random.randint(2, size=12)

def fatal(snapshot):
    if snapshot.episode_seed == 1:
        os._exit(3)
    return {}
"""

SCRIPT = """
import os, time
import d2d_gym

class Logged:
    def __init__(self):
        self.tags = {"a", "set", "of", "strings"}

    def __call__(self, snapshot):
        if snapshot.step == 0:
            with open("started.log", "a") as log:
                log.write(f"{snapshot.episode_seed}\\n")
            while snapshot.episode_seed >= 3 and os.path.exists("hold"):
                time.sleep(0.02)
        return {0: 1}

d2d_gym.compare(["ceea", Logged()], range(6), scenario="small.toml", out="out", workers=2)
"""


@pytest.fixture
def policies(tmp_path, monkeypatch):
    """A baseline, a closure, a policy that draws random numbers, and one that kills its worker on seed 1."""
    (tmp_path / "own_policies.py").write_text(OWN_MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    head = 3
    yield {
        "ceea": "ceea",
        "closure": lambda s: {0: head},
        "dice": "own_policies:dice",
        "fatal": "own_policies:fatal",
    }
    sys.modules.pop("own_policies", None)


def check_against_serial(policies, **how):
    with pytest.warns(PolicyFailedWarning, match="fatal on seed 1: its worker died"):
        result = run(policies, bound=True, **how)
    assert [(failure.policy, failure.seed) for failure in result.failures] == [("fatal", 1)]
    serial = metrics(run(policies | {"fatal": direct}, bound=True))
    assert metrics(result) == [row for row in serial if (row["policy"], row["seed"]) != ("fatal", 1)]


def test_workers_give_the_serial_metrics_and_survive_a_crash(policies):
    check_against_serial(policies, workers=2)


def test_dask_gives_the_serial_metrics_and_survives_a_crash(policies):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as workers,
    ):
        address = workers.scheduler_address
        check_against_serial(policies, workers=None, scheduler=address)
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(InputError, match="cannot reach a Dask scheduler"),
    ):
        patch.setattr(dask_cluster, "CONNECT_TIMEOUT_S", 0.2)
        run(["none"], workers=None, scheduler=address)


def test_workers_use_one_thread_after_this_process_has_used_torch():
    import torch

    torch.manual_seed(0)
    network = torch.nn.Linear(9, 2)
    (torch.ones(500, 500) @ torch.ones(500, 500)).sum()
    threads = torch.get_num_threads()

    def policy(obs):
        assert torch.get_num_threads() == 1
        return (network(torch.tensor(obs["users"][:, :9])) + torch.rand(12, 2)).argmax(1)

    assert metrics(run([policy], [0], workers=2)) == metrics(run([policy], [0])) != []
    assert torch.get_num_threads() == threads


def test_the_callers_random_numbers_are_left_alone():
    np.random.seed(1)
    run([lambda obs: np.random.randint(2, size=12)])
    assert np.random.random() == np.random.RandomState(1).random_sample()


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_a_killed_script_without_a_main_guard_resumes(tmp_path):
    psutil = pytest.importorskip("psutil")
    for name, text in {"script.py": SCRIPT, "small.toml": SMALL_TOML, "hold": "", "started.log": ""}.items():
        (tmp_path / name).write_text(text)
    started = lambda: sorted((tmp_path / "started.log").read_text().split())  # noqa: E731
    launch = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    with subprocess.Popen([sys.executable, "script.py"], stderr=subprocess.DEVNULL, **launch) as first:
        try:
            wait_for(lambda: len(started()) == 5 or first.poll() is not None)  # both workers are held up
            children = psutil.Process(first.pid).children(recursive=True)
            with pytest.raises(InputError, match="another run is writing"):
                run(["ceea"], out=tmp_path / "out")
        finally:
            first.send_signal(signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, children)))
    before = read_csv(tmp_path / "out/episodes.csv")
    assert len(before) == 5 + 3
    for name, torn in (
        ("episodes.jsonl", '{"policy": "Logged", "seed": 3, "metr'),
        ("episodes.csv", "Logged,3,0."),
    ):
        with open(tmp_path / "out" / name, "a") as file:
            file.write(torn)

    (tmp_path / "hold").unlink()
    second = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, **launch)
    assert second.returncode == 0 and "already holds 8 of 12" in second.stderr, second.stderr
    again = Counter(started()) - Counter("01233445")  # the two that were cut off, and one as a check
    assert again.total() == 1 and len(started()) == 9
    after = read_csv(tmp_path / "out/episodes.csv")
    assert all(row in after for row in before)
    assert [float(row["score"]) for row in after] == [
        row["score"] for row in run(["ceea", lambda s: {0: 1}], range(6), scenario=SMALL).episodes
    ]
    assert len((tmp_path / "out/episodes.jsonl").read_text().splitlines()) == 12


def is_alive(process):
    import psutil

    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
