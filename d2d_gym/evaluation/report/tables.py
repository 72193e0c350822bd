"""A comparison's tables and their notes."""

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from d2d_gym.evaluation.episode import BUDGET_TOLERANCE
from d2d_gym.evaluation.file_metrics import WORSE_OFF
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.report.results import About, Results
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.evaluation.task_choice import trained_elsewhere

SAVING, WAITING = "saving in PRBs needed", "waiting time saved"


class Cell(NamedTuple):
    """A number and its interval, as text."""

    value: str = ""
    interval: str = ""

    def __str__(self) -> str:
        return f"{self.value} {self.interval}".strip()


class Table(NamedTuple):
    """A table that each format can lay out."""

    title: str
    headings: list[str]
    rows: dict[str, list[Cell]]  # by the text that begins the row


def estimate_cell(estimate: Estimate, form: str, interval: bool = True, scale: float = 1.0) -> Cell:
    """An estimate in the format `form`, or a dash if it has no value."""
    if math.isnan(estimate.value):
        return Cell("-")
    value, low, high = (format(number * scale, form) for number in estimate)
    shown = interval and not math.isnan(estimate.low)
    return Cell(value, f"[{low.rstrip('%')}, {high.rstrip('%')}]" if shown else "")


def _waiting(c: Results) -> str:
    """The name of `waiting_saved`, which is a term of the reward and so includes its weight."""
    weight = c.scenario.waiting_weight
    return WAITING if weight == 1 else f"{weight:g} x {WAITING}"


def _score_cells(c: Results, label: str) -> dict[str, Cell]:
    s, summary, versus = c.scenario, c.summary[label], c.paired(label)
    cells = {"score": estimate_cell(summary["score"], "z.3f")}
    if s.file_traffic:
        cells[_waiting(c)] = estimate_cell(summary["waiting_saved"], "z.3f")
    if s.saving_weight or not s.file_traffic:
        cells[SAVING] = estimate_cell(summary["prb_saving"], "z.3f")
    if s.energy_weight and s.reward is None:
        cells["energy penalty"] = estimate_cell(summary["energy_penalty"], "z.3f", False)
    if s.service_weight and s.reward is None:
        cells["service charge"] = estimate_cell(summary["service_charge"], "z.3f", False)
    if s.throughput_weight and s.reward is None:
        cells["throughput gain"] = estimate_cell(summary["throughput_gain"], "z.3f", False)
    if len(c.labels) > 1:
        compared = label != c.reference
        short = c.reference if len(c.reference) <= 14 else "reference"
        cells[f"score vs {short}"] = estimate_cell(versus.difference, "+z.3f") if compared else Cell("-")
        cells["wins"] = estimate_cell(Estimate(versus.win_rate), ".0%") if compared else Cell("-")
    if BOUND in c.labels:
        share = summary["share_of_bound"]
        cells["of bound"] = Cell("<0%") if share.value < -5e-4 else estimate_cell(share, "z.1%", False)
    return cells


def _service_cells(c: Results, label: str) -> dict[str, Cell]:
    summary = c.summary[label]
    signalling = {"signalling": estimate_cell(summary["signalling_cost"], "z.3f", False)}
    return {
        SAVING: estimate_cell(summary["prb_saving"], "z.3f", False),
        "saving in PRBs used": estimate_cell(summary["prb_saving_used"], "z.3f"),
        **(signalling if c.scenario.link_setup_prb_s else {}),
        "traffic served": estimate_cell(summary["served_share"], ".1%"),
        "served p5": estimate_cell(summary["served_share_p5"], ".1%"),
    }


def _file_cells(c: Results, label: str, uplink: bool = False) -> dict[str, Cell]:
    summary, way, files = c.summary[label], "_ul" * uplink, "upload" if uplink else "download"

    def mbit_s(name: str) -> Cell:
        return estimate_cell(summary[f"upt{way}_{name}_bps"], ".2f", name != "p95", 1e-6)

    return {
        f"{files} UPT p5": mbit_s("p5"),
        **{name: mbit_s(name) for name in ("p50", "p95", "mean")},
        "dropped": estimate_cell(summary[f"dropped{way}_share"], ".2%"),
    }


def _network_cells(c: Results, label: str) -> dict[str, Cell]:
    summary, limit = c.summary[label], c.scenario.energy_budget + BUDGET_TOLERANCE
    solved = {"proven": Cell(_proven(c, label))} if _solvers(c) else {}
    if c.scenario.file_traffic:
        traffic = {
            "busy": estimate_cell(summary["busy_share"], ".1%", False),
            "worse off": estimate_cell(summary["worse_off_share"], ".1%", False),
        }
        links = {"new links/min": estimate_cell(summary["new_links_per_min"], ".1f", False)}
    else:
        traffic = {"throughput, Mbit/s": estimate_cell(summary["throughput_dl_bps"], ".2f", scale=1e-6)}
        links = {"bit/s/Hz": estimate_cell(summary["se_dl"], ".2f", False)}
    return {
        **traffic,
        "overconsumption p99": estimate_cell(summary["overconsumption_p99_pooled"], "z.1%"),
        f"under {100 * limit:.3g}%": estimate_cell(summary["within_budget"], ".1%", False),
        **links,
        "clusters": estimate_cell(summary["clusters"], ".2f", False),
        "size": estimate_cell(summary["cluster_size"], ".2f", False),
        "ms/step": estimate_cell(summary["decision_ms"], ".3f", False),
        **solved,
    }


def _solvers(c: Results) -> list[str]:
    return [label for label in c.policies if not math.isnan(c.summary[label]["proven"].value)]


def _proven(c: Results, label: str) -> str:
    """The share of proven steps, which is never rounded up to all."""
    share = c.summary[label]["proven"].value
    return "-" if math.isnan(share) else f"{min(share, 0.999):.1%}" if share < 1 else "100%"


def _row_name(c: Results, label: str) -> str:
    count = len(c.groups.get(label, ()))
    runs = f" ({count} run{'s' * (count > 1)})" if count else ""
    return label + runs + " *" * (c.summary[label]["proven"].value < 1)


def tables(c: Results) -> list[Table]:
    """The scores, the service or the files, the network's figures and the scores of any groups' runs."""
    runs = [run for runs in c.groups.values() for run in runs]
    steady, files = ([], c.policies) if c.scenario.file_traffic else (c.policies, [])
    parts: tuple[tuple[str, Callable[[Results, str], dict[str, Cell]], list[str]], ...] = (
        ("Scores", _score_cells, c.labels),
        ("Savings and service", _service_cells, steady),
        ("Downloads", _file_cells, files),
        ("Uploads", partial(_file_cells, uplink=True), files if c.scenario.upload_share else []),
        ("Network", _network_cells, c.policies),
        ("Runs", _score_cells, runs),
    )
    built = []
    for title, cells, labels in parts:
        if rows := {_row_name(c, label): cells(c, label) for label in labels}:
            headings = list(next(iter(rows.values())))
            built.append(Table(title, headings, {name: list(row.values()) for name, row in rows.items()}))
    return built


def describe_seeds(seeds: list[int], most: int = 6) -> str:
    """Such as "seeds 0 to 99, 105"."""
    runs = []
    for _, group in itertools.groupby(enumerate(sorted(seeds)), lambda pair: pair[1] - pair[0]):
        run = [seed for _, seed in group]
        runs += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    more = f", ... ({len(seeds)} in all)" if len(runs) > most else ""
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(runs[:most])}{more}"


def task_line(about: About) -> str:
    """The line that names the task, and the runs that were trained on it."""
    own = [label for label, task in about.trained_on.items() if task == about.task]
    return f"Task: {about.task}." + f" Trained on it: {', '.join(own)}." * bool(own)


def other_tasks(about: About) -> list[str]:
    """A line for each other task that runs were trained on."""
    return [f"ANOTHER TASK: {sentence}." for sentence in trained_elsewhere(about.task, about.trained_on)]


def caption(c: Results) -> str:
    """The line above the tables."""
    task = f"{c.scenario.n_users} users, {c.scenario.n_steps} steps, {describe_seeds(c.seeds)}."
    return f"{task} Means over seeds, with 95% bootstrap intervals." if len(c.seeds) > 1 else task


def _formula(c: Results) -> str:
    s = c.scenario
    if s.reward is not None:
        return "score = the mean of the scenario's own reward."
    terms = [
        (s.waiting_weight * s.file_traffic, "+", WAITING),
        (s.saving_weight, "+", SAVING),
        (s.throughput_weight, "+", "throughput gain"),
        (float(s.energy_weight > 0), "-", "energy penalty"),
        (float(s.service_weight > 0), "-", "service charge"),
        (s.role_change_weight, "-", "share of users changing role"),
    ]
    formula = " ".join(f"{sign} {f'{w:g} x ' * (w != 1)}{name}" for w, sign, name in terms if w)
    budget = f"{100 * s.energy_budget:g}%"
    penalty = f" The penalty is {s.energy_weight:g} x the mean overconsumption beyond {budget}."
    links = f" The saving is net of the signalling for new links, at {s.link_setup_prb_s:g} PRB-seconds each."
    charge = (
        f" The charge is {s.service_weight:g} x the mean share of its traffic that a user is served less than "
        "without clusters."
    )
    remarks = (
        penalty * (s.energy_weight > 0) + charge * (s.service_weight > 0) + links * (s.link_setup_prb_s > 0)
    )
    return f"score = {formula.removeprefix('+ ') or 0}.{remarks}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _below_zero(c: Results) -> list[str]:
    """Why some policies score below zero although they save PRBs, or waiting time."""
    files = c.scenario.file_traffic
    metric, what = ("waiting_saved", "waiting time") if files else ("prb_saving", "PRBs")
    weight = 1 if files else c.scenario.saving_weight
    saving = {label: c.summary[label][metric].value for label in c.policies}
    drained = [
        label
        for label in c.policies
        if c.summary[label]["score"].value < 0
        and 0 < weight * saving[label] < c.summary[label]["energy_penalty"].value
    ]
    if not drained or c.scenario.reward is not None:
        return []
    names = _listed(drained)
    others = [value for label, value in saving.items() if label not in drained and not math.isnan(value)]
    most = "the most " if others and min(saving[label] for label in drained) > max(others) else ""
    s, their = ("s", "its") if len(drained) == 1 else ("", "their")
    return [
        f"{names} save{s} {most}{what} but score{s} below zero: relaying drains the batteries of {their} cluster "
        "heads, and the penalty outweighs the saving."
    ]


def notes(c: Results) -> list[str]:
    """What a reader needs to make sense of the tables."""
    lines = [_formula(c), *_below_zero(c)]
    rejected = {label: c.summary[label]["rejected"].value for label in c.policies}
    if counts := ", ".join(f"{label} {count:.2g}" for label, count in rejected.items() if count > 0):
        lines.append(f"Requests rejected per step (head out of range, or not direct itself): {counts}.")
    if len(c.labels) > 1:
        lines.append(f"Differences are paired by seed; wins is the share of seeds above {c.reference}.")
    if several := [label for label, runs in c.groups.items() if len(runs) > 1]:
        lines.append(
            f"Means over training runs: {', '.join(several)}. Their intervals cover training seeds (Student's t) "
            "as well as episodes; all others cover episodes only."
        )
    return lines + (_file_notes() if c.scenario.file_traffic else _service_notes(c))


def _file_notes() -> list[str]:
    return [
        "Waiting time saved is a share of the time that all files wait without clusters, uploads included.",
        "UPT is user-perceived throughput in Mbit/s: a user's mean of size over time for its files that ended, with "
        "0 for a dropped one. Its percentiles and mean are over an episode's users who had such files.",
        "Busy is the share of time in which a cell has a download to send. Worse off are the users with files who "
        f"wait over {WORSE_OFF:.0%} longer than without clusters. New links are those of the whole network.",
        "Overconsumption p99 is over all users of all seeds; ms/step is decision time.",
    ]


def _service_notes(c: Results) -> list[str]:
    lines = [
        "PRBs needed are those for all offered traffic, even if it does not fit. Traffic served is its share that "
        "arrives, both ways; p5 is the 5th percentile of that share over an episode's users."
    ]
    summaries = [c.summary[label] for label in c.policies]
    if any(mean["prb_saving_used"].value < 0 < mean["prb_saving"].value for mean in summaries):
        lines.append(
            "A saving in PRBs used is negative when full cells serve more traffic with the freed PRBs, and D2D links "
            "use more."
        )
    lines.append(
        "Throughput and bit/s/Hz are downlink; p99 is over all users of all seeds; ms/step is decision time."
    )
    return lines


def failure_notes(c: Results) -> list[str]:
    """A line for each policy that failed on some seeds."""
    lines = []
    for label, group in itertools.groupby(c.failures, lambda failure: failure.policy):
        failures = list(group)
        seeds, left = [failure.seed for failure in failures], len(c.values(label))
        message = textwrap.shorten(failures[0].message, 400, placeholder=" ...")
        rest = f" Its figures cover only the other {left}." if left else ""
        lines.append(f"FAILED: {label} on {describe_seeds(seeds)}: {message.rstrip('.')}.{rest}")
    return lines


def _earlier_episodes(c: Results) -> list[str]:
    """A line if some episodes lack the `LATER_METRICS`."""
    counts = {label: (len(c.values(label, "served_share")), len(c.values(label))) for label in c.policies}
    lacking = [f"{n} of {total} seeds for {label}" for label, (n, total) in counts.items() if n < total]
    if not lacking or c.scenario.file_traffic:  # files have no share of traffic served
        return []
    cause = "0.1.0 and 0.2.0 did not store the saving in PRBs used, the traffic served or its p5"
    if not any(n for n, _ in counts.values()):
        return [f"NOT MEASURED: d2d-gym {cause}. Run the comparison in a new folder to get them."]
    return [f"PARTLY MEASURED: d2d-gym {cause}. These columns cover only {', '.join(lacking)}."]


def _left_out(c: Results) -> list[str]:
    causes = {
        "how clusters disturb each other": c.scenario.interference != "fixed",
        "the cost of new links": c.scenario.link_setup_prb_s > 0,
        "the reports' age and errors": c.scenario.report_delay_steps or c.scenario.report_noise_db,
        "the time to set up a link": c.scenario.link_setup_steps,
        "the heads' standby power": c.scenario.head_standby_w,
        "the files' waiting": c.scenario.file_traffic,
    }
    return [cause for cause, holds in causes.items() if holds]


def cautions(c: Results) -> list[str]:
    """Warnings that go with every table: failed and missing episodes, the task, and solvers without an optimum."""
    lines, failed = failure_notes(c), Counter(failure.policy for failure in c.failures)
    for label in c.labels:
        finished = len(c.values(label))
        stopped = any(len(c.values(run)) + failed[run] < len(c.seeds) for run in c.runs(label))
        if stopped or (label in c.groups and finished < len(c.seeds)):
            lines.append(f"INCOMPLETE: the figures of {label} cover {finished} of {len(c.seeds)} seeds.")
    lines += _earlier_episodes(c)
    lines += other_tasks(c.about) + [f"WARNING: {text.rstrip('.')}." for text in c.about.warnings]
    if (solvers := _solvers(c)) and not c.scenario.additive:
        lines.append(
            f"The ILP is no optimum here ({', '.join(solvers)}): it adds up each pair's measured gain, which leaves "
            f"out {_listed(_left_out(c))}. Proven refers to that sum only."
        )
    for label in solvers:
        if c.summary[label]["proven"].value < 1:
            lines.append(
                f"* {label} reached its time limit, and proved only {_proven(c, label)} of its steps optimal: "
                "raise time_limit_s."
            )
    return lines
