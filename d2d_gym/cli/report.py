"""`d2d-gym report`: show and rebuild the report in a stored folder, without playing any episode."""

import argparse
import shlex
from pathlib import Path

from d2d_gym.benchmarking import folder as benchmark
from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_comparison, load_robustness, rebuild_report
from d2d_gym.evaluation.folder import robustness, writing
from d2d_gym.paper import record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("folder", metavar="DIR", help="what another command wrote")
    parser.add_argument("--reference", metavar="LABEL", help="what a comparison's differences refer to")
    parser.add_argument("--print-only", action="store_true", help="print the tables, and change no file")


def run(args: argparse.Namespace) -> None:
    """Print the tables, and write the files anew."""
    folder = Path(args.folder).expanduser()
    if (folder / writing.MANIFEST).exists():
        _comparison(folder, args)
    elif (folder / record.RECORD).exists():
        if args.reference:
            raise InputError("--reference is for a comparison, and this is a reproduction")
        _reproduction(folder, args.print_only)
    elif benchmark.stored_tasks(folder):
        _benchmark(folder, args)
    elif robustness.holds_robustness(folder):
        _robustness(folder, args)
    elif (folder / "run.json").exists() or (folder / "seeds.json").exists():
        _training(folder, args)
    else:
        raise InputError(
            f"{folder} holds neither a comparison's {writing.MANIFEST} nor a {record.RECORD}, a run.json, "
            f"a seeds.json or a {robustness.CSV}: name a folder that train, compare, benchmark, robustness or "
            "reproduce wrote. If that command was stopped before its first episode, run it again"
        )


def _comparison(folder: Path, args: argparse.Namespace) -> None:
    print((load_comparison if args.print_only else rebuild_report)(folder, args.reference).table())
    if not args.print_only:
        print(f"\nReport: {folder / writing.REPORT}")


def _benchmark(folder: Path, args: argparse.Namespace) -> None:
    if args.reference:
        raise InputError("--reference is for a comparison: a benchmark sets each policy against every row")
    result = benchmark.load_benchmark(folder)
    print(result.table())
    if not args.print_only:
        for task in result.tasks:
            rebuild_report(folder / task)
        benchmark.write_tables(result, folder)
        print(f"\nTables and rliable.json: {folder}")


def _robustness(folder: Path, args: argparse.Namespace) -> None:
    result = load_robustness(folder, args.reference)
    print(result.table())
    if not args.print_only:
        for shift in result.comparisons:
            rebuild_report(folder / shift, args.reference)
        robustness.write_tables(result, folder)
        print(f"Tables and each shift's report: {folder}")


def _training(folder: Path, args: argparse.Namespace) -> None:
    from d2d_gym.training.folder import COMPARISON  # loads torch
    from d2d_gym.training.summary import summary

    print(f"{summary(folder)}\n")
    if (folder / COMPARISON / writing.MANIFEST).exists():
        _comparison(folder / COMPARISON, args)
    else:
        command = shlex.join(["d2d-gym", "compare", "--policies", f"agent={folder}", "priced"])
        print(f"The folder holds no comparison on test seeds. For one, run: {command}")


def _reproduction(folder: Path, print_only: bool) -> None:
    from d2d_gym.paper import report  # loads matplotlib

    stored = record.load_reproduction(folder)
    if stored.study is not None and not print_only:
        print(report.write_report(stored.study, folder, record=False))
        print(f"\nReport: {folder / report.REPORT}")
        return
    print(report.stored_summary(stored))
    if not print_only:
        print(f"\nThe files were left as they are: the figures cannot be drawn without {record.SAMPLES}.")
