"""Measure the reference scores that `d2d-gym benchmark` ships.

    python benchmarks/reference_scores.py [--tasks ID ...] [--rows LABEL ...]

Each row is made by one d2d-gym command, which is stored with its scores. The commands write to runs/references, and
a second call goes on from there. After a change to the simulator, delete that folder so that the learners are
trained anew. With --rows, all other rows stay as they are. Then update the manual with
`python benchmarks/result_tables.py`.
"""

import argparse
import json
import math
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from d2d_gym.agents.storage import shipped_path
from d2d_gym.baselines import POLICIES
from d2d_gym.benchmarking import Method, Reference, References, shipped_references
from d2d_gym.benchmarking.methods import method_of
from d2d_gym.benchmarking.references import SHIPPED, to_json
from d2d_gym.benchmarking.rules import TASKS
from d2d_gym.evaluation import Comparison, load_comparison, load_policy
from d2d_gym.evaluation.folder.reading import read_manifest
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.scenario import PRESETS
from d2d_gym.training.progress import CSV, read_rows

RUNS = Path("runs/references")
FIRST_CANDIDATE = "d2d_gym.baselines.first_candidate:first_candidate"
# Without file traffic, `backlog` plays as `margin` and `rollout` as `search`.
RULES = [name for name in POLICIES if name not in ("backlog", "rollout")]
PLAYED = {name: name for name in (*RULES, "pretrained")} | {"first-candidate": FIRST_CANDIDATE}
ALSO_PLAYED = {
    "D2DUrban-v1": {
        "margin-plain": "margin:side_effects=false",
        "search-candidates": "search:candidates_only=true",
    }
}

# Each task's learners, with their flags of `d2d-gym train`.
_EVERYWHERE = {
    "ppo-mlp": "--algo ppo-mlp --validations 5",
    "dqn": "--algo dqn --validations 3",
    "sac-rows": "--algo sac-rows --validations 3",
}
_PAPER_NETWORK = {
    "ppo-priced": "--algo ppo",
    "ppo-graph": "--algo ppo-graph --validations 6",
    "dcg": "--algo dcg --set variety=0 --steps 38400 --validations 4",
}
_PLAIN = "--algo ppo-graph --set defer_charges=false"
LEARNERS = {
    "D2DCluster-v0": _EVERYWHERE | _PAPER_NETWORK | {"ppo-graph-plain": f"{_PLAIN} --validations 6"},
    "D2DCapacity-v0": _EVERYWHERE | _PAPER_NETWORK,
    "D2DUrban-v1": _EVERYWHERE
    | {
        "dcg": "--algo dcg",
        "dcg-shares": "--algo dcg --set credit=members --set variety=0 --steps 23040 --validations 3",
        "ppo-mlp-diff": "--algo ppo-mlp --set credit=difference --set gamma=0.5 --set ent_coef=0.01 --steps 72000 "
        "--validations 5",
        "ppo-graph-plain": f"{_PLAIN} --steps 48000 --validations 4",
    },
}
MEANS = (
    *("prb_saving", "prb_saving_used", "throughput_dl_bps", "served_share", "served_share_p5"),
    *("overconsumption_p99_pooled", "within_budget", "decision_ms"),
)


def run(command: str, *more: str) -> None:
    print(command, *more, flush=True)
    words = [sys.executable, "-m", "d2d_gym", *shlex.split(command)[1:], *more]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def scores(c: Comparison, label: str) -> np.ndarray:
    return np.array([c.values(run) for run in c.runs(label)])


def means(c: Comparison, label: str) -> dict[str, Estimate]:
    return {name: Estimate(*(float(f"{x:.6g}") for x in c.summary[label][name])) for name in MEANS}


def played(task: str, label: str, spec: str) -> Reference:
    """A rule, `search` or the shipped agent."""
    folder, scenario = RUNS / task / label, PRESETS[task]
    run(command := f"d2d-gym compare --env {task} --policies {spec} --out {folder.as_posix()}")
    declared = Method("observation", False, False, 0) if spec == FIRST_CANDIDATE else Method()
    method, c = method_of([(spec, load_policy(spec, scenario))], scenario, declared), load_comparison(folder)
    return Reference(method, spec, [command], scores(c, spec), None, means(c, spec), None)


def trained(task: str, label: str, flags: str) -> Reference:
    """A learner, on three training seeds. `train` ends by scoring each run's best and first weights."""
    folder, scenario = RUNS / task / label, PRESETS[task]
    command = f"d2d-gym train --env {task} {flags} --seeds 0,1,2 --baselines '' --test-episodes 100"
    run(command := f"{command} --out {folder.as_posix()}", *["--resume"] * folder.exists())
    runs, c = sorted(folder.glob("seed-*")), load_comparison(folder / "comparison")
    method = method_of([(path, load_policy(path, scenario)) for path in runs], scenario, Method())
    cpu_s = round(math.fsum(read_rows(path / CSV)[-1]["train_cpu_seconds"] for path in runs) / len(runs))
    before, after = scores(c, "agent-untrained"), scores(c, "agent")
    return Reference(method, None, [command], after, before, means(c, "agent"), cpu_s)


def with_training(task: str, rows: dict[str, Reference]) -> Reference:
    """The shipped agent's row, with the commands that trained it and the first weights of its algorithm's seed 0."""
    record, agent = (
        json.loads(shipped_path(PRESETS[task]).with_suffix(".json").read_bytes()),
        rows["pretrained"],
    )
    first = rows[record["settings"].get("algo", "ppo-priced")].untrained
    assert first is not None
    return agent._replace(commands=record["commands"] + agent.commands, untrained=first[:1])


def specs(task: str) -> dict[str, str]:
    return PLAYED | ALSO_PLAYED.get(task, {})


def labels(task: str) -> list[str]:
    bound = ["bound"] if task == "D2DCluster-v0" else []  # none is known for the others
    return [*LEARNERS[task], *specs(task), *bound]


def measure(task: str, chosen: list[str]) -> References:
    """The task's references, with the `chosen` rows measured and the others as they ship."""
    stored = shipped_references(task) if (SHIPPED / f"{task}.json").exists() else None
    rows, bound = (dict(stored.rows), stored.bound) if stored else ({}, None)
    for label in chosen:
        if label in LEARNERS[task]:
            rows[label] = trained(task, label, LEARNERS[task][label])
        elif label == "bound":
            folder = RUNS / task / label
            run(f"d2d-gym compare --env {task} --policies none --bound --out {folder.as_posix()}")
            bound = load_comparison(folder).values("bound")
        else:
            rows[label] = played(task, label, specs(task)[label])
    if "pretrained" in chosen:
        rows["pretrained"] = with_training(task, rows)
    last = RUNS / task / chosen[-1]
    versions = read_manifest(last / "comparison" if chosen[-1] in LEARNERS[task] else last)["versions"]
    del versions["platform"]
    rows = {label: rows[label] for label in labels(task) if label in rows}
    return References(task, scenario_to_dict(PRESETS[task]), versions, rows, bound)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS, help="by default, all")
    parser.add_argument("--rows", nargs="+", metavar="LABEL", help="by default, all")
    args = parser.parse_args()
    for label in set(args.rows or ()).difference(*map(labels, args.tasks)):
        parser.error(f"none of these tasks has a row {label!r}")
    for task in args.tasks:
        if chosen := [label for label in labels(task) if label in (args.rows or [label])]:
            write_text(SHIPPED / f"{task}.json", to_json(measure(task, chosen)))


if __name__ == "__main__":
    main()
