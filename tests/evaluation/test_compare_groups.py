"""Training runs of one algorithm share a row, whose intervals cover the training seeds."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from compare_cases import SMALL, read_csv, run
from places import STORED

from d2d_gym import InputError
from d2d_gym.evaluation import Comparison, PolicyFailedWarning, load_comparison, parse_policies
from d2d_gym.evaluation.episode import Episode
from d2d_gym.evaluation.folder import report_files
from d2d_gym.evaluation.report import stats

RUNS = ["ceea:w=0.1", "ceea:w=0.3", "ceea:w=0.9"]


def made_up(**scores):
    """A comparison of groups, from (runs, seeds) scores."""
    groups = {label: [f"{label}{k}" for k in range(len(table))] for label, table in scores.items()}
    episodes = [
        Episode(name, seed, {"score": value}, [0.0])
        for label, table in scores.items()
        for name, row in zip(groups[label], table, strict=True)
        for seed, value in enumerate(row)
    ]
    seeds = sorted({episode.seed for episode in episodes})
    return Comparison(SMALL, list(scores), seeds, list(scores)[-1], episodes, groups=groups)


def test_when_only_the_runs_differ_the_interval_is_students():
    levels = np.array([0.1, 0.2, 0.6])
    result = made_up(a=levels[:, None] + np.zeros(20), b=np.full((1, 20), 0.05))
    expected = np.array(scipy.stats.t.interval(0.95, 2, levels.mean(), scipy.stats.sem(levels)))
    assert result.summary["a"]["score"] == pytest.approx((0.3, *expected), abs=0.04)
    assert result.paired("a").difference == pytest.approx((0.25, *expected - 0.05), abs=0.04)
    assert result.paired("b", "a").difference == pytest.approx((-0.25, *0.05 - expected[::-1]), abs=0.04)


def test_when_only_the_episodes_differ_the_interval_is_that_of_one_run():
    values = np.random.default_rng(0).normal(size=30)
    assert made_up(a=np.tile(values, (3, 1))).summary["a"]["score"] == pytest.approx(stats.mean(values))


def test_three_runs_hold_the_true_mean_nineteen_times_in_twenty():
    rng = np.random.default_rng(3)
    tables = rng.normal(size=(300, 3, 1)) + rng.normal(size=(300, 1, 30)) + rng.normal(size=(300, 3, 30))
    over_episodes = stats.mean_replicates(list(tables.mean(axis=1)))
    both = [
        means + stats.between_runs(t.mean(axis=1)) for means, t in zip(over_episodes, tables, strict=True)
    ]
    held = [
        np.mean([e.low < 0 < e.high for e in map(stats.estimate, found)]) for found in (over_episodes, both)
    ]
    assert held[0] < 0.6 and 0.93 <= held[1] <= 0.99


def test_a_group_is_one_row_in_every_table_and_file(tmp_path, monkeypatch):
    monkeypatch.setattr(report_files, "save_figures", lambda comparison, folder: [])
    result = run({"mine": RUNS, "ecore": "ecore"}, reference="ecore", bound=True, out=tmp_path)
    apart = run([*RUNS, "ecore"])
    mean = np.mean([apart.values(label) for label in RUNS], axis=0)
    assert (result.labels, result.groups) == (
        ["mine", "ecore", "bound"],
        {"mine": ["mine/0", "mine/1", "mine/2"]},
    )
    assert result.values("mine") == pytest.approx(mean)
    assert result.paired("mine").differences == pytest.approx(mean - apart.values("ecore"))
    assert result.summary["mine/1"]["score"] == pytest.approx(apart.summary[RUNS[1]]["score"])
    everyone = np.concatenate([apart.overconsumption(label) for label in RUNS])
    assert result.summary["mine"]["overconsumption_p99_pooled"].value == pytest.approx(
        np.percentile(everyone, 99)
    )
    assert result.summary["mine"]["share_of_bound"].value == pytest.approx(
        mean.mean() / result.values("bound").mean()
    )
    for name in ("table.md", "table.tex", "report.html"):
        text = (tmp_path / name).read_text("utf-8")
        assert "mine (3 runs)" in text and "mine/2" in text and "cover training seeds" in text
    row = read_csv(tmp_path / "summary.csv")[0]
    assert (row["policy"], row["runs"], float(row["low"])) == (
        "mine",
        "3",
        result.summary["mine"]["score"].low,
    )
    assert [row["group"] for row in read_csv(tmp_path / "episodes.csv")] == ["mine"] * 9 + [""] * 6
    assert load_comparison(tmp_path).table() == result.table()


def test_a_run_that_fails_takes_its_seeds_from_the_whole_group():
    with pytest.warns(PolicyFailedWarning, match="mine/1 on seed 1"):
        result = run({"mine": ["ecore", lambda s: {0: 0 // (s.episode_seed - 1)}]})
    assert result.values("mine") == pytest.approx(result.values("mine/0")[[0, 2]] / 2)
    assert "the figures of mine cover 2 of 3 seeds" in result.table()


@pytest.mark.filterwarnings("ignore:.*have the same weights")  # the runs are made by copying one
def test_run_folders_are_grouped_by_their_parent_their_label_or_their_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report_files, "save_figures", lambda comparison, folder: [])
    for name, changes in {
        "all/seed-2": {"seed": 2},
        "all/seed-10": {"seed": 10},
        "other": {"gamma": 0.5},
    }.items():
        shutil.copytree(STORED / "run-v1", name)
        facts = json.loads(Path(name, "run.json").read_text())
        facts["settings"] |= changes
        Path(name, "run.json").write_text(json.dumps(facts))
    named = {"a": ["a/seed-2", "a/seed-10"]}
    assert run({"a": "all"}, [0]).groups == named
    assert run(parse_policies("a=all/seed-2,ceea,a=all/seed-10"), [0]).groups == named
    result = run(["all/seed-2", "other", "all/seed-10"], [0], out="out")
    assert (result.labels, result.groups) == (["ppo", "other"], {"ppo": ["all/seed-2", "all/seed-10"]})
    assert load_comparison("out").table() == result.table()
    assert not run(["all/seed-2", "all/seed-10"], [0], reference="all/seed-2").groups
    for group, message in ((["all", "all/seed-2"], "one run twice"), ([], "no runs")):
        with pytest.raises(InputError, match=message):
            run({"a": group})
