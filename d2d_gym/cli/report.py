"""`d2d-gym report`: rebuild the report of a stored comparison or reproduction, without running anything."""

import argparse
from pathlib import Path

from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_comparison, rebuild_report
from d2d_gym.evaluation.folder import writing
from d2d_gym.paper import record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("folder", metavar="DIR", help="what compare or reproduce wrote with --out")
    parser.add_argument("--reference", metavar="LABEL", help="what a comparison's differences refer to")
    parser.add_argument("--print-only", action="store_true", help="print the tables, and change no file")


def run(args: argparse.Namespace) -> None:
    """Print the tables, and write the files anew."""
    folder = Path(args.folder).expanduser()
    if (folder / writing.MANIFEST).exists():
        print((load_comparison if args.print_only else rebuild_report)(folder, args.reference).table())
        if not args.print_only:
            print(f"\nReport: {folder / writing.REPORT}")
    elif (folder / record.RECORD).exists():
        if args.reference:
            raise InputError("--reference is for a comparison, and this is a reproduction")
        _reproduction(folder, args.print_only)
    else:
        raise InputError(f"{folder} holds neither a comparison's {writing.MANIFEST} nor a {record.RECORD}")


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
