"""The reproduction's folder: its tables, its figures and a record of the run."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.reading import scenario_difference
from d2d_gym.evaluation.folder.writing import csv_text
from d2d_gym.evaluation.report.formats import markdown_table
from d2d_gym.evaluation.report.stats import estimate
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.paper import cases, claims, figures
from d2d_gym.paper.claims import Number, Ordering
from d2d_gym.paper.measure import Case
from d2d_gym.paper.record import RECORD, SAMPLES, TABLES, Reproduction, read_record, write_record
from d2d_gym.paper.study import Study
from d2d_gym.scenario import Scenario

REPORT = "reproduction.md"
_PICTURES = [f"{draw.__name__}.{suffix}" for draw in figures.FIGURES for suffix in figures.SUFFIXES]

Rows = Iterator[Sequence[Any]]


def claim_folder(folder: Path, scenario: Scenario, drops: int) -> None:
    """Make the folder, unless writing to it would replace anything but a reproduction with these settings."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for the results")
    names = (RECORD, SAMPLES, REPORT, *TABLES, *_PICTURES)
    taken = [name for name in names if os.path.lexists(folder / name)]
    what = f"{taken[0]} from something else" if taken else None
    if RECORD in taken:
        record = read_record(folder)
        difference = scenario_difference(record["scenario"], scenario_to_dict(scenario))
        difference = f"{record['drops']} drops, not {drops}" if record["drops"] != drops else difference
        what = difference and f"a reproduction with other settings: {difference}"
    if what:
        raise InputError(f"{folder} holds {what}. Nothing was changed; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is not writable")


def _paper_rows(numbers: list[Number]) -> Rows:
    yield "quantity", "paper", "ours", "error", "low", "high", "fitted"
    for n in numbers:
        yield n.quantity, n.paper, n.ours.value, n.error, n.ours.low, n.ours.high, n.fitted


def _ordering_rows(orderings: list[Ordering]) -> Rows:
    yield "claim", "verdict", "smaller", "larger", "difference", "low", "high"
    for o in orderings:
        yield o.claim, o.verdict, o.smaller, o.larger, *o.difference


def _cluster_rows(study: Study) -> Rows:
    yield "policy", "users", "clusters", "cluster_size", "role_changes", "se_dl", "se_total", "proven"
    for case in (cases.NONE, *(case.at(n) for n in cases.TABLE_USERS for case in cases.TABLE)):
        changes = study.mean(case, "role_changes")[0] if "role_changes" in study.samples[case] else None
        shape = study.clusters(case)[0], study.cluster_size(case)[0], changes
        efficiency = study.se_dl(case)[0], study.se_total(case)[0]
        yield cases.NAMES[case.at(60)], case.n_users, *shape, *efficiency, study.proven(case)


def _throughput_rows(study: Study) -> Rows:
    yield "policy", "users", "throughput_dl_bps", "low", "high", "gain"
    for case in (case.at(n) for case in cases.SWEEP for n in cases.SWEEP_USERS):
        served, gain = estimate(study.throughput(case)), study.throughput_gain(case)[0]
        yield cases.NAMES[case.at(60)], case.n_users, *served, gain


def _sensitivity_rows(study: Study) -> Rows:
    yield "users", "n_d_min", "n_u_min", "clusters", "throughput_change", "low", "high"
    for n in cases.SENSITIVITY_USERS:
        for d in cases.N_D_MIN:
            for u in cases.N_U_MIN:
                clusters = study.clusters(cases.calb_with(d, u, n))[0]
                yield n, d, u, clusters, *estimate(claims.calb_change(study, d, u, n))


def _least_proven(study: Study, case: Case) -> float:
    """The share of steps proved optimal, at whichever number of users has the lower one; 1 without a solver."""
    shares = [study.proven(case.at(n)) for n in cases.TABLE_USERS]
    return min((share for share in shares if share is not None), default=1)


def _cluster_table(study: Study) -> str:
    rows = [
        [
            cases.NAMES[case] + " *" * (_least_proven(study, case) < 1),
            *(f"{ours[0]:.2f} ({paper:.2f})" for *_, paper, ours in claims.table_row(study, case)),
        ]
        for case in cases.TABLE
    ]
    return markdown_table([["Ours (paper)", "Clusters, 30", "Clusters, 60", "Size, 30", "Size, 60"], *rows])


def _number_table(numbers: list[Number]) -> str:
    rows = [
        [n.quantity, f"{n.paper:g}", "{:.3g} [{:.3g}, {:.3g}]".format(*n.ours), f"{n.error:.1%}"]
        for n in numbers
    ]
    return markdown_table([["Quantity", "Paper", "Ours [95% interval]", "Error"], *rows])


def _ordering_table(orderings: list[Ordering]) -> str:
    rows = [[o.claim, f"{o.smaller:.4g}, {o.larger:.4g}", o.verdict] for o in orderings]
    return markdown_table([["The paper's claim", "Ours", "Verdict"], *rows])


def _agreement(seeds: range, numbers: list[Number], orderings: list[Ordering]) -> list[str]:
    unfitted = [number for number in numbers if not number.fitted]
    return [
        f"{len(seeds):,} drops, seeds {seeds[0]} to {seeds[-1]}.",
        f"Median error: {claims.median_error(numbers):.1%} over all {len(numbers)} stated numbers, "
        f"{claims.median_error(unfitted):.1%} over the {len(unfitted)} that were not fitted.",
        f"{sum(o.verdict == 'holds' for o in orderings)} of {len(orderings)} orderings hold, "
        "by paired 95% intervals.",
    ]


def _headline(study: Study, numbers: list[Number], orderings: list[Ordering]) -> str:
    lines = _agreement(study.seeds, numbers, orderings)
    lines.append(f"CEEa keeps {claims.ceea_within_budget(study):.1%} of users under 20% overconsumption.")
    cut_short = {case: share for case in cases.TABLE if (share := _least_proven(study, case)) < 1}
    for case, share in cut_short.items():
        lines.append(
            f"(*) {cases.NAMES[case]} reached its time limit, and proved only {min(share, 0.999):.1%} of its steps "
            "optimal."
        )
    if not cut_short and study.proven(cases.ILP) is not None:
        lines.append("The ILPs were solved to proven optimality in every step.")
    if not study.scenario.additive:
        lines.append("Gains do not add up in this scenario, so the ILP's clusters are no optimum.")
    return "\n".join(lines)


def stored_summary(stored: Reproduction) -> str:
    """A stored reproduction's numbers and orderings, for the terminal."""
    numbers, orderings = stored.numbers, stored.orderings
    if stored.study is None:
        headline = "\n".join(_agreement(range(stored.drops), numbers, orderings))
    else:
        headline = _headline(stored.study, numbers, orderings)
    return "\n\n".join([_number_table(numbers), _ordering_table(orderings), headline])


def write_report(study: Study, folder: Path, record: bool = True) -> str:
    """Write every file into a folder that `claim_folder` accepted; return a summary for the terminal.

    With `record=False`, for a study that was loaded from the folder, its settings and samples stay as they are.
    """
    if record:
        write_record(study, folder)
    numbers, orderings = claims.numbers(study), claims.orderings(study)
    tables = (
        _paper_rows(numbers),
        _ordering_rows(orderings),
        _cluster_rows(study),
        _throughput_rows(study),
        _sensitivity_rows(study),
    )
    for name, rows in zip(TABLES, tables, strict=True):
        write_text(folder / name, csv_text(rows))
    figures.save_figures(study, folder)
    headline, clusters = _headline(study, numbers, orderings), _cluster_table(study)
    sections = ["# The paper, reproduced", headline, "## Clusters at 30 and 60 users", clusters]
    sections += ["## Stated numbers", _number_table(numbers), "## Orderings", _ordering_table(orderings)]
    sections += [f"## {title}\n\n![{title}]({draw.__name__}.png)" for draw, title in figures.FIGURES.items()]
    write_text(folder / REPORT, "\n\n".join(sections) + "\n")
    others = _number_table(numbers[4 * len(cases.TABLE) :])
    unconfirmed = [o for o in orderings if o.verdict != "holds"]
    tables_shown = [clusters, others, _ordering_table(unconfirmed)] if unconfirmed else [clusters, others]
    return "\n\n".join([*tables_shown, headline])
