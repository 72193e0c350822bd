"""`compare` and `robustness` under file traffic."""

import csv
import json
import pickle
import statistics

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import PRESETS, InputError, compare
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.evaluation import load_comparison, robustness
from d2d_gym.evaluation.file_metrics import FILE_METRICS
from d2d_gym.evaluation.report import figures

# Loaded, and quick to drop a file.
TASK = PRESETS["D2DFiles-v0"].replace(
    n_users=70, n_steps=8, step_s=2, files_per_s=0.8, upload_share=0.5, file_drop_s=1.5
)
QUIET = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return compare(["none", "ecore"], range(2), scenario=TASK, out=tmp_path_factory.mktemp("files"), **QUIET)


def plain_loop(name, seed):
    """The metrics of an episode, and its users' download throughputs."""
    env, policy = (
        gym.make("D2DFiles-v0", scenario=TASK, action_mode="assignment").unwrapped,
        make_policy(name),
    )
    env.reset(seed=seed)
    infos = [env.step(policy.assign(env.snapshot()))[4] for _ in range(8)]
    found = {}
    for way in ("_ul", ""):
        by_user = {}
        for file in (file for info in infos for file in info["files"] if file["uplink"] == bool(way)):
            bps = 0 if file["dropped"] else 4e6 / (file["ended_s"] - file["arrived_s"])
            by_user.setdefault(file["user"], []).append(bps)
        users = [statistics.fmean(by_user[user]) for user in sorted(by_user)]
        cuts = statistics.quantiles(users, n=100, method="inclusive")
        found |= {f"upt{way}_p{p}_bps": cuts[p - 1] for p in (5, 50, 95)}
        found[f"upt{way}_mean_bps"] = statistics.fmean(users)
        found[f"dropped{way}_share"] = statistics.fmean(bps == 0 for each in by_user.values() for bps in each)
    waited, direct = (sum(info[key] for info in infos) for key in ("waited_s", "direct_waited_s"))
    heads = [range(70), *(info["head"] for info in infos)]
    new = sum(heads[t + 1][i] not in (i, heads[t][i]) for t in range(8) for i in range(70))
    return users, found | {
        "busy_share": statistics.fmean(info["busy_share"] for info in infos),
        "waiting_saved": 1 - waited.sum() / direct.sum(),
        "new_links_per_min": new / (16 / 60),
        "worse_off_share": statistics.fmean(w > 1.01 * d for w, d in zip(waited, direct, strict=True) if d),
    }


def test_the_metrics_are_those_of_a_plain_loop(written):
    users, expected = zip(*(plain_loop("ecore", seed) for seed in range(2)), strict=True)
    assert expected[0].keys() == set(FILE_METRICS)
    for name in FILE_METRICS:
        assert written.values("ecore", name) == pytest.approx([each[name] for each in expected]), name
        assert written.values("ecore", name).any() or "p5_" in name
    assert written.upt_bps("ecore") == pytest.approx(np.concatenate(users))
    saved, penalty = (written.values("ecore", name) for name in ("waiting_saved", "energy_penalty"))
    assert written.values("ecore") == pytest.approx(saved - penalty)
    assert not written.values("none", "worse_off_share").any() and not written.values("none").any()


def test_the_tables_and_files_speak_of_files(written):
    text = written.table()
    assert "score = waiting time saved - energy penalty." in text and "upload UPT p5" in text
    assert "PRB" not in text and "MEASURED" not in text and max(map(len, text.splitlines())) <= 120
    row = next(csv.DictReader((written.out / "episodes.csv").read_text().splitlines()))
    assert all(row[name] for name in FILE_METRICS) and not row["served_share"]
    assert "ecore,upt_p50_bps,2," in (written.out / "summary.csv").read_text()
    assert (written.out / "figures/cdf_upt.png").exists() and not (
        written.out / "figures/tradeoff.png"
    ).exists()
    drawn = next(chart for chart in figures.CHARTS if chart.name == "cdf_upt").draw(written).axes[0].lines[1]
    assert drawn.get_xdata()[1:] == pytest.approx(np.sort(written.upt_bps("ecore")) / 1e6)


def test_the_users_throughputs_are_stored_and_checked(tmp_path):
    options = {"scenario": TASK, "out": tmp_path, **QUIET}
    first, resumed = compare(["ecore"], [0], **options), compare(["ecore"], [0, 1], **options)
    assert resumed.episodes[0] == first.episodes[0]
    for again in (load_comparison(tmp_path), pickle.loads(pickle.dumps(resumed))):
        assert again.upt_bps("ecore").tolist() == resumed.upt_bps("ecore").tolist() != []
    line = json.loads((tmp_path / "episodes.jsonl").read_text().splitlines()[0])
    for wrong, cause in (([1.0], "another throughput"), ("fast", "upt_bps must be a list")):
        (tmp_path / "episodes.jsonl").write_text(json.dumps(line | {"upt_bps": wrong}) + "\n")
        with pytest.raises(InputError, match=cause):
            compare(["ecore"], [0], **options)


def test_other_tasks_store_nothing_of_files(tmp_path):
    result = compare(["none"], [0], n_users=5, out=tmp_path, **QUIET)
    assert not any("upt" in (tmp_path / name).read_text() for name in ("episodes.csv", "episodes.jsonl"))
    assert "upt_p5_bps" not in result.summary["none"] and not len(result.upt_bps("none"))


def test_an_episode_without_files_has_no_throughput(tmp_path):
    result = compare(["none"], [0], scenario=TASK.replace(files_per_s=0), out=tmp_path, **QUIET)
    assert not len(result.values("none", "upt_mean_bps")) and result.values("none", "worse_off_share") == 0


def test_every_rule_plays():
    result = compare(list(POLICIES), [0], scenario=TASK.replace(n_users=40, n_steps=3), **QUIET)
    assert not result.failures and "the files' waiting" in " ".join(result.table().split())
    assert max(map(len, result.table().splitlines())) <= 120


def test_the_shifts_change_the_files_and_the_reports():
    task = TASK.replace(n_steps=2, upload_share=0.1)
    expected = {
        "light-load": {"files_per_s": 0.4},
        "heavy-load": {"files_per_s": 1.5 * 0.8},
        "heavy-upload": {"upload_share": 0.5},
        "late-reports": {"report_delay_steps": 2},
        "noisy-reports": {"report_noise_db": 4},
    }
    result = robustness(["ecore"], [0], scenario=task, **QUIET)
    assert not result.left_out and all(row["upt_p5_bps"] >= 0 for row in result.rows)
    for name, changes in expected.items():
        assert result.comparisons[name].scenario == task.replace(**changes)
