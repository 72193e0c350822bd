"""CPU time and peak memory of loading traces and sites, by size: python benchmarks/trace_loading.py [KIND ...]"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from d2d_gym.io.sites.load import load_sites
from d2d_gym.io.traces import load_trace

NODES = 1000
SIZES = (250_000, 1_000_000)
FOLDERS = ("folder", "geolife")
FILES, FILE_ROWS = (2500, 10_000), 100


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


def _write(path: Path, kind: str, size: int) -> None:
    """Write `size` rows, or for a folder `size` files."""
    rng = np.random.default_rng(0)
    if kind not in FOLDERS:
        with path.open("w") as file:
            file.writelines(
                line + "\n" for line in (_cells(rng, size) if kind == "sites" else _lines(kind, size))
            )
        return
    for k in range(size):
        track = enumerate(rng.uniform(0, 0.01, (FILE_ROWS, 2)).tolist())
        if kind == "geolife":
            file_path = path / f"{k // 100:03}" / "Trajectory" / f"{k}.plt"
            day = np.datetime64("2020-01-01") + k % 100
            rows = [
                f"{40 + y:.6f},{116 + x:.6f},0,9,0,{day},10:{t // 60:02}:{t % 60:02}" for t, (x, y) in track
            ]
            rows = ["Geolife trajectory", "WGS 84", "Altitude is in Feet", "Reserved 3", "0", "0", *rows]
        else:
            file_path = path / f"{k}.txt"
            rows = [f"{30 * t}\t{1e4 * x:.2f}\t{1e4 * y:.2f}" for t, (x, y) in track]
        file_path.parent.mkdir(parents=True, exist_ok=True)
        file_path.write_text("\n".join(rows))


def _cells(rng: np.random.Generator, rows: int) -> Iterator[str]:
    """OpenCelliD's export of a country with three operators."""
    for k in range(rows):
        lon, lat = 7 + 6 * rng.random(), 47 + 6 * rng.random()
        yield f"LTE,1,{k % 3},7,{256 + 85 * k},0,{lon:.6f},{lat:.6f},900,5,1,1500000000,1600000000,0"


def _measure(path: Path, kind: str) -> tuple[float, float]:
    """CPU seconds, and the rise of the process's peak memory in MB (on Linux)."""
    warnings.simplefilter("ignore")
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    if kind == "sites":
        load_sites(path, operator="1-1", area=(-2000, -2000, 2000, 2000))
    else:
        load_trace(path)
    return time.process_time() - started, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main() -> None:
    """Measure the kinds named on the command line, or all."""
    with tempfile.TemporaryDirectory() as folder, multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for kind in sys.argv[1:] or ("csv", "sumo", "ns2", "bonnmotion", "sites", *FOLDERS):
            unit = "files" if kind in FOLDERS else "rows "
            for size in FILES if kind in FOLDERS else SIZES:
                path = Path(folder, f"{kind}-{size}")
                pool.apply(_write, (path, kind, size))
                seconds, megabytes = pool.apply(_measure, (path, kind))
                print(f"{kind:<11}{size:>10,} {unit} {seconds:6.2f} s {megabytes:5.0f} MB", flush=True)


if __name__ == "__main__":
    main()
