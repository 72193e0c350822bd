"""How many workers this machine has the cores and the memory for."""

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import loky

from d2d_gym.env.threads import available_cores

WORKER_BYTES = 300 * 2**20  # an interpreter with NumPy, SciPy and Numba's kernels, before any task
TORCH_BYTES = 300 * 2**20  # what importing torch adds
_USABLE = 0.9  # of the free memory: the rest is for this process, and for an estimate that falls short
# For cgroups of version 2 and 1: the folder, the limit, the use, and the part of the use that is idle file cache.
_CGROUP_2 = ("", "memory.max", "memory.current", "inactive_file")
_CGROUP_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def worker_count(asked: int | None, task_bytes: int, tell: Callable[[str], None]) -> int:
    """The number of processes for tasks that each need `task_bytes` on top of `WORKER_BYTES`.

    It is `asked`, if that is given. Otherwise it is one per core, or as many as fit in the free memory.
    `tell` is given a notice when the memory is short.
    """
    wanted = asked or min(available_cores(), loky.cpu_count())  # loky knows a container's CPU quota
    free, each = available_memory(), WORKER_BYTES + task_bytes
    if free is None or (fitting := int(_USABLE * free // each)) >= wanted:
        return wanted
    count = asked or max(1, fitting)
    outcome = f"using {count} of {wanted} cores" if fitting and not asked else "the memory may run out"
    tell(f"A worker may need {each / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free: {outcome}.")
    return count


def available_memory(root: Path = Path("/")) -> int | None:
    """The bytes that new processes may take, within a container's or a batch job's limit; None if unknown."""
    return min([*_system_memory(root), *_cgroup_memory(root)], default=None)


def _system_memory(root: Path) -> list[int]:
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s*(\d+) kB", (root / "proc/meminfo").read_text()):
            return [1024 * int(found[1])]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size and the load, all memory, free memory
        return [status[2]] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else []
    with suppress(OSError, ValueError):  # macOS tells only the total, of which half is taken to be free
        return [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2]
    return []


def _cgroup_memory(root: Path) -> Iterator[int]:
    """What is left under the limit of this process's control group, and under that of each group above it."""
    try:
        memberships = re.findall(r"^\d+:(.*?):/(.*)$", (root / "proc/self/cgroup").read_text(), re.MULTILINE)
    except OSError:
        return
    for controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, used, idle = _CGROUP_1 if controllers else _CGROUP_2
        for group in (Path(path), *Path(path).parents):
            folder = root / "sys/fs/cgroup" / mount / group
            with suppress(OSError, ValueError):  # no such group in a container's view, or a limit of "max"
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                cache = re.search(rf"^{idle} (\d+)", (folder / "memory.stat").read_text(), re.MULTILINE)
                yield max(0, left + (int(cache[1]) if cache else 0))
