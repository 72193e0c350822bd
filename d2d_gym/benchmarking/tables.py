"""A task's table, and the notes under it."""

from d2d_gym.benchmarking import rules
from d2d_gym.benchmarking.facts import Entry, Method
from d2d_gym.benchmarking.replay import EXACT
from d2d_gym.benchmarking.results import Row, TaskResult
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.evaluation.report.tables import Cell, Table, cautions, describe_seeds, estimate_cell

_METHOD_HEADINGS = ["track", "built in", "reward shaped", "runs x steps"]
LEGEND = [
    "> marks your policies. Scores are means over episodes, with 95% intervals that also cover a learner's training "
    "seeds. No clustering scores 0. Differences are paired by seed.",
    "The track 'observation' learns from what step returns and acts on the observation. The track 'simulator' uses "
    "more: the snapshot, what_if or difference credit. 'Built in' says whether a policy holds formulas of the "
    "task. A step is one step of one network. A fact in parentheses was declared, and could not be checked.",
]
_YES_NO = {True: "yes", False: "no", None: "?"}


def _steps(steps: int | None) -> str:
    return "?" if steps is None else f"{steps / 1000:,.0f}k" if steps >= 99_950 else f"{steps / 1000:.3g}k"


def _method_cells(row: Row) -> list[Cell]:
    track, built_in, shaped, steps = row.method
    texts = track or "?", _YES_NO[built_in], _YES_NO[shaped], _steps(steps) if steps != 0 else "-"
    shown = [
        f"({text})" if name in row.declared else text
        for name, text in zip(Method._fields, texts, strict=True)
    ]
    training = ["-", shown[3]] if steps == 0 else [shown[2], f"{len(row.scores)} x {shown[3]}"]
    return [Cell(text) for text in (*shown[:2], *training)]


def breaches(row: Row) -> list[str]:
    """How a row falls outside the rules."""
    steps, n_runs, entry = row.method.steps, len(row.scores), row.entry or Entry()
    found = []
    if (steps or entry.trained) and n_runs < rules.LEAST_RUNS:
        found.append(f"{n_runs} training seed{'s' * (n_runs > 1)}")
    if rules.budget_of(steps) == "over":
        found.append(f"{steps:,} steps")
    if entry.repeats:
        found.append(f"repeated runs, which do not count ({', '.join(entry.repeats)})")
    if entry.scoring_seeds:
        found.append(f"training on the scoring {describe_seeds(list(entry.scoring_seeds))}")
    return found


def _row_name(result: TaskResult, label: str) -> str:
    row = result.rows[label]
    return "> " * (label in result.own) + label + " *" * bool(breaches(row) or not row.finished.all())


def tables(result: TaskResult) -> list[Table]:
    """The scores, and what each of the user's policies gains over each row. One policy's gains join the scores."""
    scores = Table("Scores", [*_METHOD_HEADINGS, "untrained", "score"], {})
    gains = Table("Differences", [f"{own} minus row" for own in result.own], {})
    for label, score in result.scores.items():
        row, name = result.rows[label], _row_name(result, label)
        method = [Cell("-")] * len(_METHOD_HEADINGS) if label == BOUND else _method_cells(row)
        scores.rows[name] = [
            *method,
            estimate_cell(Estimate(row.untrained), "z.3f"),
            estimate_cell(score, "z.3f"),
        ]
        gains.rows[name] = [
            Cell("-") if own == label else estimate_cell(result.paired(own, label).difference, "+z.3f")
            for own in result.own
        ]
    if len(result.own) > 1:
        return [scores, gains]
    joined = {name: cells + gains.rows[name] for name, cells in scores.rows.items()}
    return [Table(scores.title, scores.headings + gains.headings, joined)]


def caption(result: TaskResult) -> str:
    """The line above a task's tables."""
    return f"{result.task}, {describe_seeds(result.seeds)}"


def notes(result: TaskResult) -> list[str]:
    """Why a score is no result under the rules, and what else could mislead."""
    lines = []
    if len(result.seeds) < len(rules.SEEDS):
        lines.append(
            f"PARTIAL: every row covers only {len(result.seeds)} of the benchmark's {len(rules.SEEDS)} seeds."
        )
    for label, row in result.rows.items():
        if reasons := breaches(row):
            lines.append(f"* {label} is outside the rules, with {' and '.join(reasons)}.")
        if not row.finished.all():
            lines.append(f"* {label} finished only {row.finished.sum()} of {len(result.seeds)} seeds.")
    c = result.comparison
    if c and len(c.episodes) + len(c.failures) < len(c.seeds) * sum(len(c.runs(label)) for label in c.labels):
        lines.append("The benchmark was stopped before its end: the same command resumes it.")
    for label, method in result.methods.items():
        unneeded = ("reward_shaped",) if method.steps == 0 else ()
        if unknown := [k for k, value in method._asdict().items() if value is None and k not in unneeded]:
            lines.append(
                f"? {label} does not state {', '.join(unknown)}: use --declare, or declare= in Python."
            )
    if result.rounding > EXACT:
        lines.append(
            f"Replayed episodes differ from the stored ones by up to {result.rounding:.1g}, as when a processor "
            "rounds differently."
        )
    return lines + (cautions(result.comparison) if result.comparison else [])
