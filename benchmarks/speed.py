"""Measure speed and memory on D2DCluster-v0, and print Markdown tables. docs/reference/speed.md gives the method."""

import argparse
import platform
import sys
from importlib.metadata import version
from pathlib import Path

_HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(_HERE), str(_HERE.parent), str(_HERE.parent / "tests")]  # the oracle is in tests/

import speed_envs as envs  # noqa: E402
import speed_policies as policies  # noqa: E402
from speed_common import Settings, Table  # noqa: E402

from d2d_gym.env.threads import available_cores  # noqa: E402
from d2d_gym.errors import InputError, suggest  # noqa: E402

# Those that load torch come last, so that it is in no other figure.
_ORDER = (envs.steps, envs.users, envs.memory, envs.startup, policies.baselines, policies.ilp)
SECTIONS = {section.__name__: section for section in (*_ORDER, policies.agent, policies.ppo)}
PACKAGES = ("numpy", "numba", "gymnasium", "torch", "highspy")


def markdown(table: Table) -> str:
    header, *rows = table
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    processor = names[0] if names else platform.machine()
    return f"{available_cores()} cores of {processor}; Python {platform.python_version()}, {packages}."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"default: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="only check that it runs, with one short repeat")
    parser.add_argument("--peer-python", type=Path, help="a Python that has mobile-env; default: install one")
    args = parser.parse_args()
    for name in set(args.sections) - SECTIONS.keys():
        parser.error(f"unknown section {name!r}: {suggest(name, SECTIONS)}")
    settings, failed = Settings(args.quick, args.peer_python and args.peer_python.absolute()), False
    print(machine() + (" Quick run: the figures are rough." if args.quick else ""))
    for name, section in SECTIONS.items():
        if name in (args.sections or SECTIONS):
            print(f"\n### {section.__doc__}\n", flush=True)
            try:
                print(markdown(section(settings)), flush=True)
            except (InputError, ImportError, OSError) as error:
                print(f"Not measured: {error}", flush=True)
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
