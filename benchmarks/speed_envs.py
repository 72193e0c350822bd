"""The sections on the environments: step rate, growth with users, memory and start-up."""

import os
import subprocess
import sys
import tracemalloc
import venv
from collections.abc import Callable
from pathlib import Path

import psutil
import speed_timing
from oracle import World
from oracle_episode import Episode
from speed_common import BATCH, SCENARIO, Settings, Table, batch_work, random_actions, single_work, verdict
from speed_timing import PEER_ID, Timing

from d2d_gym import InputError
from d2d_gym.env.threads import available_cores
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import DEFAULT_ENV

ROOT = Path(__file__).resolve().parents[1]
PEER_VERSION = "2.1.0"


def _run(*command: object) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, cwd=ROOT)
    if done.returncode:
        raise InputError(f"{command[0]} failed: {done.stderr.strip()[-500:]}")
    return done.stdout


def _install_peer() -> Path:
    """A Python with mobile-env, in a venv of its own that later runs reuse."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "d2d-gym" / f"mobile-env-{PEER_VERSION}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not ((folder / "installed").exists() and python.exists()):
        print(f"installing mobile-env {PEER_VERSION} in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        _run(python, "-m", "pip", "install", f"mobile-env=={PEER_VERSION}")
        (folder / "installed").touch()
    return python


def _oracle_work() -> Callable[[], int]:
    worlds, actions = Worlds(SCENARIO, 1), random_actions(SCENARIO.n_users)

    def work() -> int:
        worlds.draw(0, int(worlds.seeds[0]) + 1)
        episode = Episode(SCENARIO, World.of(worlds))
        episode.observe()
        for step in range(SCENARIO.n_steps):
            episode.step(actions[step % len(actions)])
            episode.observe()
        return SCENARIO.n_steps

    worlds.draw(0, 0)
    return work


def steps(settings: Settings) -> Table:
    """Steps per second"""
    python = settings.peer_python or _install_peer()
    version = _run(python, "-c", "import importlib.metadata as m; print(m.version('mobile-env'))").strip()
    printed = _run(python, speed_timing.__file__, settings.pick(3, 1))
    peer = Timing(*map(float, printed.splitlines()[-1].split()))
    oracle, batch = settings.time(_oracle_work()), f"`gym.make_vec`, {BATCH} environments"
    rows: list[tuple[str, Timing, tuple[int, ...]]] = [
        (f"mobile-env {version}, `{PEER_ID}`", peer, ()),
        ("NumPy oracle", oracle, ()),
        ("`gym.make`", settings.time(single_work(), 1), (200,)),
        (f"{batch}, 1 thread", settings.time(batch_work(1)), ()),
        (f"{batch}, {available_cores()} cores", settings.time(batch_work(), 1), (1000, 4000)),
    ]
    table: Table = [("environment", "steps/s", "range", "× oracle", "× mobile-env", "target; long-term goal")]
    for name, timing, targets in rows:
        ratio, spread = peer.median / timing.median, f"{1 / timing.most:,.0f} to {1 / timing.least:,.0f}"
        met = "; ".join(verdict(ratio, "at least", target) for target in targets)
        ratios = f"{oracle.median / timing.median:,.1f}", f"{ratio:,.0f}"
        table.append((name, f"{1 / timing.median:,.0f}", spread, *ratios, met))
    return table


def users(settings: Settings) -> Table:
    """Time and memory against users, in one area"""
    sizes = settings.pick((30, 60, 140, 300, 600, 1200, 2400), (30, 60, 600))
    step_s = {n: settings.time(single_work(n), 0.2).median for n in sizes}
    table: Table = [("users", "µs a step", "× 60 users", "peak KiB", "KiB a user", "target")]
    for n in sizes:
        tracemalloc.start()
        single_work(n)()
        peak_kib, ratio = tracemalloc.get_traced_memory()[1] / 1024, step_s[n] / step_s[60]
        tracemalloc.stop()
        figures = (f"{step_s[n] * 1e6:,.0f}", f"{ratio:.1f}", f"{peak_kib:,.0f}", f"{peak_kib / n:.2f}")
        table.append((f"{n:,}", *figures, verdict(ratio, "at most", 40) if n == 600 else ""))
    return table


def memory(settings: Settings) -> Table:
    """Resident memory over a long run"""
    total, process = settings.pick(1_000_000, 10_000), psutil.Process()
    marks = (total // 100, total // 4, total // 2, total)
    table: Table = [("environment", *(f"MiB at {mark:,} steps" for mark in marks), "growth, MiB", "target")]
    for name, work in (("`gym.make`", single_work()), (f"`gym.make_vec`, {BATCH}", batch_work())):
        done, resident = 0, []
        for mark in marks:
            while done < mark:
                done += work()
            resident.append(process.memory_info().rss / 2**20)
        growth = resident[-1] - resident[0]
        figures = (f"{mib:.1f}" for mib in (*resident, growth))
        table.append((name, *figures, verdict(growth, "under", 2, " MiB")))
    return table


def startup(settings: Settings) -> Table:
    """Import and first step, with a warm cache"""
    code = f"import gymnasium, d2d_gym; e = gymnasium.make({DEFAULT_ENV!r}); e.reset(); e.step(e.action_space.sample())"

    def work() -> int:
        _run(sys.executable, "-c", code)
        return 1

    work()
    timing = settings.time(work, 0)
    figures = (f"{timing.median:.2f}", f"{timing.least:.2f} to {timing.most:.2f}")
    return [("seconds", "range", "target"), (*figures, verdict(timing.median, "under", 2, " s"))]
