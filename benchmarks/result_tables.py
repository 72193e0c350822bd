"""Write the tables of results in the README and the manual from the shipped reference scores.

    python benchmarks/result_tables.py

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. A test fails if one is out of date.
"""

import functools
import re
from pathlib import Path

from d2d_gym.benchmarking import TaskResult, benchmark
from d2d_gym.benchmarking.tables import breaches
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.evaluation.report.tables import estimate_cell

ROOT = Path(__file__).resolve().parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs/reference/results.md")
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
BEST_RULE = {"D2DCluster-v0": "priced", "D2DCapacity-v0": "load", "D2DUrban-v1": "planned"}
# Rules that the manual leaves to the command's own table, since they score far below the best or play as another.
LEFT_OUT = {
    "D2DCluster-v0": "random core cs ilp-energy rsrp load planned",
    "D2DCapacity-v0": "random core cs ilp-energy rsrp first-candidate planned",
    "D2DUrban-v1": "random core cs ilp-energy load",
}
BEST = "the task's best rule"
HEADLINE = {
    "search": "`search`, which tries moves on the simulator",
    "pretrained": "`pretrained`, the shipped agent",
    "dcg": "`dcg`, a general graph learner",
    "ppo-mlp": "stock PPO on `PerUser`",
    BEST: "our best rule",
    "ceea": "the paper's CEEa",
    "calb": "the paper's CaLB",
}
# The columns of the table of details: heading, format and scale.
COLUMNS = {
    "prb_saving": ("saving in PRBs needed", "z.1%", 1),
    "prb_saving_used": ("in PRBs used", "z.1%", 1),
    "throughput_dl_bps": ("downlink Mbit/s", ".1f", 1e-6),
    "served_share": ("served", ".1%", 1),
    "served_share_p5": ("p5", ".1%", 1),
    "overconsumption_p99_pooled": ("overconsumption, p99", "z.0%", 1),
    "within_budget": ("users under 22%", ".1%", 1),
    "decision_ms": ("ms", ".1f", 1),
}
# Its rows and its columns in each task.
DETAILS = {
    "D2DCluster-v0": (
        "pretrained priced ceea none ilp ecore calb",
        "prb_saving throughput_dl_bps overconsumption_p99_pooled within_budget",
    ),
    "D2DCapacity-v0": (
        "search load pretrained calb ecore ilp none",
        "throughput_dl_bps overconsumption_p99_pooled decision_ms",
    ),
    "D2DUrban-v1": (
        "search planned pretrained margin priced margin-plain rsrp none ceea ecore ilp",
        "prb_saving prb_saving_used served_share served_share_p5 within_budget decision_ms",
    ),
}


@functools.cache
def results() -> dict[str, TaskResult]:
    return benchmark().tasks


def markdown(headings: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |".replace("  ", " ") for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]]) + "\n"


def number(value: Estimate | float, form: str = "z.3f") -> str:
    text = str(estimate_cell(value if isinstance(value, Estimate) else Estimate(value), form))
    return "" if text == "-" else text.replace("-", "−")


def headline() -> str:
    def cell(task: str, label: str) -> str:
        result = results()[task]
        if label == BEST:
            return f"{number(result.scores[BEST_RULE[task]].value)}, `{BEST_RULE[task]}`"
        before = number(result.rows[label].untrained, "z.2f")
        return number(result.scores[label].value) + f" ({before})" * bool(before)

    rows = [[text, *(cell(task, label) for task in results())] for label, text in HEADLINE.items()]
    return markdown(["policy (untrained)", *(f"`{task}`" for task in results())], rows)


def scores(task: str) -> str:
    result, rule, rows = results()[task], BEST_RULE[task], []
    for label, score in result.scores.items():
        if label in LEFT_OUT[task].split():
            continue
        row, stored = result.rows[label], result.references.rows.get(label)
        track, built_in, shaped, steps = row.method
        method = ", ".join(filter(None, [track, "built in" * bool(built_in), "shaped" * bool(shaped)]))
        training = f"{len(row.scores)} × {steps:,}" if steps else ""
        training += f"; {stored.train_cpu_s:,} s" if stored and stored.train_cpu_s else ""
        gain = "" if label == rule else number(result.paired(label, rule).difference, "+z.3f")
        name = f"`{label}`" + " \\*" * bool(breaches(row))
        rows.append([name, number(score), gain, method, training, number(row.untrained)])
    return markdown(
        ["policy", "score", f"against `{rule}`", "track", "runs × steps; CPU time", "untrained"], rows
    )


def details(task: str) -> str:
    labels, chosen = DETAILS[task]
    columns, stored = [(key, COLUMNS[key]) for key in chosen.split()], results()[task].references.rows
    rows = [
        [
            f"`{label}`",
            *(number(stored[label].means[key].value * scale, form) for key, (_, form, scale) in columns),
        ]
        for label in labels.split()
    ]
    return markdown(["policy", *(heading for _, (heading, _, _) in columns)], rows)


def updated(text: str) -> str:
    def table(match: re.Match[str]) -> str:
        name, *task = match[2].split()
        content = headline() if name == "headline" else {"scores": scores, "details": details}[name](*task)
        return f"{match[1]}\n{content}\n{match[3]}"

    return MARKED.sub(table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(updated(page.read_text("utf-8")), "utf-8")
