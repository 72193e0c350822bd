"""CPU time and peak memory of `load_trace` against the number of rows: python benchmarks/trace_loading.py"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from d2d_gym.io.traces import load_trace

NODES = 1000
SIZES = (250_000, 1_000_000)


def _lines(kind: str, rows: int) -> Iterator[str]:
    xy = np.random.default_rng(0).uniform(0, 500, (rows // NODES, NODES, 2))
    if kind == "bonnmotion":
        for track in xy.swapaxes(0, 1):
            yield " ".join(f"{t} {x:.2f} {y:.2f}" for t, (x, y) in enumerate(track.tolist()))
        return
    yield {"csv": "time,id,x,y", "sumo": "<fcd-export>", "ns2": ""}[kind]
    row = {
        "csv": "{t},{i},{x:.2f},{y:.2f}",
        "sumo": '<vehicle id="{i}" x="{x:.2f}" y="{y:.2f}"/>',
        "ns2": '$ns_ at {t} "$node_({i}) setdest {x:.2f} {y:.2f} 1.5"',
    }[kind]
    for t, step in enumerate(xy):
        block = "\n".join(row.format(t=t, i=i, x=x, y=y) for i, (x, y) in enumerate(step.tolist()))
        yield f'<timestep time="{t}">\n{block}\n</timestep>' if kind == "sumo" else block
    yield "</fcd-export>" if kind == "sumo" else ""


def _write(path: Path, rows: int) -> None:
    with path.open("w") as file:
        file.writelines(line + "\n" for line in _lines(path.name, rows))


def _measure(path: Path) -> tuple[float, float]:
    """CPU seconds, and the rise of the process's peak memory in MB (on Linux)."""
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    load_trace(path)
    return time.process_time() - started, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for kind in ("csv", "sumo", "ns2", "bonnmotion"):
            for rows in SIZES:
                pool.apply(_write, (Path(folder, kind), rows))
                seconds, megabytes = pool.apply(_measure, (Path(folder, kind),))
                print(f"{kind:<11}{rows:>10,} rows {seconds:6.2f} s {megabytes:5.0f} MB", flush=True)


if __name__ == "__main__":
    main()
