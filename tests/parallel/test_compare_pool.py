"""The pool runs any job, on as many workers as the machine has room for."""

import os
import subprocess
import sys
import warnings

import pytest
from places import ROOT

from d2d_gym.errors import InputWarning
from d2d_gym.parallel import memory
from d2d_gym.parallel.pool import Pool

GB = 10**9

SLIM_SCRIPT = """
import os, sys, time
sys.modules["psutil"] = None
from d2d_gym.parallel.pool import Pool

class Job:
    def run(self, what):
        return {"crash": lambda: os._exit(3), "hang": lambda: time.sleep(600)}[what]()

with Pool(2) as pool:
    print(next(pool.run(Job(), [("hang",), ("crash",)])).task)
"""


def test_any_job_runs_its_errors_arrive_and_its_warnings_come_once():
    class Job:
        def run(self, a, b):
            warnings.warn("doubtful", InputWarning, stacklevel=1)
            return a // b

    with Pool(2) as pool, pytest.warns(InputWarning) as heard:
        assert sorted(pool.run(Job(), [(7, 2), (9, 1), (8, 2)])) == [3, 4, 9]
    assert [str(warning.message) for warning in heard] == ["doubtful"]
    with Pool(2) as pool, pytest.raises(ZeroDivisionError):
        list(pool.run(Job(), [(1, 0)]))


@pytest.mark.skipif(os.name != "posix", reason="Windows has taskkill")
def test_workers_end_in_silence_without_psutil_and_pgrep(tmp_path):
    variables = os.environ | {"PATH": str(tmp_path), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(  # it returns only when no worker holds its pipes any more
        [sys.executable, "-c", SLIM_SCRIPT], env=variables, capture_output=True, text=True, timeout=300
    )
    assert (done.stdout, done.stderr) == ("('crash',)\n", "")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 1024 * 8_000_000),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": f"{4 * GB}\n",
                "sys/fs/cgroup/job/memory.current": f"{3 * GB}\n",
                "sys/fs/cgroup/job/memory.stat": f"active_file 5\ninactive_file {GB}\n",
            },
            2 * GB,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{4 * GB}\n",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": f"{GB}\n",
                "sys/fs/cgroup/memory/memory.stat": "inactive_file 7\ntotal_inactive_file 0\n",
            },
            3 * GB,
        ),
    ],
)
def test_free_memory_is_the_least_that_the_system_and_the_control_groups_leave(files, expected, tmp_path):
    for name, text in {"proc/meminfo": "MemTotal: 9 kB\nMemAvailable:   8000000 kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available_memory(tmp_path) == expected


@pytest.mark.parametrize(
    ("asked", "task_gb", "count", "notice"),
    [(None, 0, 8, ""), (None, 4, 2, "using 2 of 8"), (None, 20, 1, "may run out"), (5, 4, 5, "may run out")],
)
def test_the_number_of_workers_follows_the_memory(asked, task_gb, count, notice, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10 * GB)
    monkeypatch.setattr(memory, "available_cores", lambda: 8)
    monkeypatch.setattr(memory.loky, "cpu_count", lambda: 16)
    told = []
    assert memory.worker_count(asked, task_gb * GB, told.append) == count
    assert len(told) == bool(notice) and notice in "".join(told)
