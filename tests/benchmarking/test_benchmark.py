"""`benchmark` and its command: the user's policies beside the shipped scores."""

import json
import re
import shutil

import numpy as np
import pytest
from compare_cases import contents, direct, read_csv
from places import STORED

from d2d_gym import InputError, benchmark, compare
from d2d_gym.benchmarking import load_benchmark, shipped_references
from d2d_gym.benchmarking.rules import TASKS
from d2d_gym.cli import main
from d2d_gym.evaluation import PolicyFailedWarning, job

CLUSTER, CAPACITY, URBAN = TASKS


def run(policies, seeds=range(3), **options):
    return benchmark(policies, seeds, **{"tasks": CLUSTER, "workers": 1, "progress": False} | options)


def command(flags, *more):
    return main(
        ["benchmark", "--tasks", CLUSTER, "--seeds", "0:2", "--workers", "1", *flags.split(), *map(str, more)]
    )


def alone(observation):
    return np.zeros(len(observation["users"]), int)


def fails_on_seed_1(snapshot):
    assert snapshot.episode_seed != 1
    return {}


@pytest.fixture
def played(monkeypatch):
    """The seeds of the episodes that `compare` plays."""
    seeds, play = [], job.play
    monkeypatch.setattr(job, "play", lambda *args, **more: seeds.append(args[2]) or play(*args, **more))
    return seeds


def test_a_reference_given_as_the_users_own_differs_by_nothing(played):
    result = run({"mine": "pretrained", "ceea": "ceea"}, [3, 97], tasks=TASKS)
    assert sorted(played) == [3] * 6 + [97] * 6  # no reference is played for the table
    for task in result.tasks.values():
        assert task.own == ["mine", "ceea (yours)"]
        for own, row in zip(task.own, ("pretrained", "ceea"), strict=True):
            tolerance = (
                1e-12 if task.rounding < 1e-12 else 5e-3
            )  # the second is for another kind of processor
            assert task.paired(own, row).differences == pytest.approx([0, 0], abs=tolerance)
            assert task.rows[own].method == task.rows[row].method


def test_a_policy_is_built_once_for_a_task():
    built = []
    run({"mine": lambda: built.append(1) or alone}, [0])
    assert len(built) == 1


def test_the_intervals_are_those_of_compare():
    policies = {"group": ["ceea:w=0.1", "ceea:w=0.15", "ceea:w=0.3"], "other": ["ecore", "core"]}
    expected = compare(policies | {"priced": "priced"}, range(5), workers=1, progress=False)
    task = run(policies, range(5)).tasks[CLUSTER]
    for label in ("group", "priced"):
        assert task.scores[label] == pytest.approx(expected.summary[label]["score"])
    for other in ("priced", "other"):
        assert task.paired("group", other).difference == pytest.approx(
            expected.paired("group", other).difference
        )
    assert task.paired("group", "group").difference == (0, 0, 0)


def test_the_table_and_the_files_give_the_users_score_less_each_row(tmp_path, capsys):
    assert command("--policies test_benchmark:alone --out", tmp_path) == 0
    text, stored = capsys.readouterr().out, shipped_references(CLUSTER).rows
    dqn, before = stored["dqn"].scores[:, :2].mean(), stored["dqn"].untrained[:, :2].mean()
    line = rf"^dqn\s+observation +no +yes +3 x 9.6k +{before:z.3f} +{dqn:.3f} \[.*\] +{-dqn:.3f} \["
    assert re.search(line, text, re.MULTILINE)
    assert "PARTIAL: every row covers only 2 of the benchmark's 100 seeds." in text
    assert "* pretrained is outside the rules, with 1 training seed and 1,152,000 steps." in text
    assert "? test_benchmark:alone does not state track, task_built_in, reward_shaped, steps" in text
    rows = {row["policy"]: row for row in read_csv(tmp_path / "benchmark.csv")}
    assert float(rows["dqn"]["difference"]) == pytest.approx(-dqn) and float(rows["dqn"]["win_rate"]) == 0
    assert [rows[label]["budget"] for label in ("dqn", "ppo-priced", "pretrained", "ceea")] == [
        "small",
        "full",
        "over",
        "",
    ]
    assert "| **\\> test\\_benchmark:alone** | ? |" in (tmp_path / "benchmark.md").read_text()
    scores = [float(row["score"]) for row in rows.values()]
    assert scores == sorted(scores, reverse=True) and f"{dqn:.3f}" in (tmp_path / "benchmark.md").read_text()


def test_without_policies_the_references_are_shown_and_nothing_is_played(played, capsys):
    assert main(["benchmark"]) == 0
    text = capsys.readouterr().out
    assert not played and all(f"{task}, seeds 0 to 99" in text for task in TASKS) and "PARTIAL" not in text
    assert max(map(len, text.splitlines())) <= 120


def test_a_folder_resumes_takes_more_tasks_and_opens_again(tmp_path, played, capsys):
    run({"mine": "ecore"}, range(2), out=tmp_path)
    played.clear()
    first = run({"mine": "ecore"}, range(4), out=tmp_path)
    assert len(played) == 3 and played[1:] == [2, 3]  # after one replayed episode
    run({"mine": "ecore"}, range(2), tasks=CAPACITY, out=tmp_path)
    stored = load_benchmark(tmp_path)
    assert (
        list(stored.tasks) == [CLUSTER, CAPACITY]
        and stored.tasks[CLUSTER].scores == first.tasks[CLUSTER].scores
    )
    assert json.loads((tmp_path / "rliable.json").read_text())["tasks"] == [CLUSTER, CAPACITY]
    before = contents(tmp_path)
    for policies, message in [
        ({"mine": "core"}, "had other weights, options or code"),
        (None, "name the policies"),
    ]:
        with pytest.raises(InputError, match=message):
            run(policies, range(4), out=tmp_path)
    with pytest.raises(InputError, match="holds a comparison"):
        run("none", out=tmp_path / CLUSTER)
    assert contents(tmp_path) == before
    (tmp_path / "benchmark.md").unlink()
    assert main(["report", str(tmp_path)]) == 0 and stored.table() in capsys.readouterr().out
    assert (tmp_path / "benchmark.md").read_bytes() == before[tmp_path / "benchmark.md"]


def test_a_folder_of_format_1_opens_with_the_references_that_it_stored():
    task = load_benchmark(STORED / "benchmark-v1").tasks[CLUSTER]
    assert list(task.scores) == ["bound", "search", "dqn", "mine"] and task.seeds == [0, 1]
    assert task.rows["mine"].method == ("simulator", True, False, 0) and len(task.rows["dqn"].scores) == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "it has format 2, and this d2d-gym reads 1"),
        ('"methods"', '"other"', "it has no 'methods'"),
        ('"bound": [', '"bound": [0,', "a score for each of 100 seeds"),
        ('"n_users": 60', '"n_users": 61', "episodes of another task"),
        ("{", "", "cannot be read"),
    ],
)
def test_a_damaged_record_is_named(tmp_path, old, new, message):
    record = shutil.copytree(STORED / "benchmark-v1", tmp_path / "copy") / CLUSTER / "benchmark.json"
    record.write_text(record.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_benchmark(tmp_path / "copy")


def test_a_failed_episode_marks_its_row_and_keeps_it_out_of_the_export():
    with pytest.warns(PolicyFailedWarning):
        result = run({"mine": fails_on_seed_1})
    ceea = shipped_references(CLUSTER).rows["ceea"].scores[0]
    assert result.tasks[CLUSTER].paired("mine", "ceea").differences == pytest.approx(-ceea[[0, 2]])
    assert "> mine *" in result.table() and "FAILED: mine on seed 1" in result.table()
    assert json.loads(result.rliable_json())["left_out"] == {"mine": "it did not finish every seed"}


def test_a_policy_that_always_fails_gives_exit_code_1(tmp_path, capsys):
    assert command("--policies mine=test_benchmark:fails_on_seed_1 --seeds 1 --out", tmp_path) == 1
    assert f"error: on {CLUSTER}, policy 'mine' failed on seed 1" in capsys.readouterr().err
    last = read_csv(tmp_path / "benchmark.csv")[-1]
    assert (last["policy"], last["seeds"], last["score"]) == ("mine", "0", "")


def test_the_export_has_runs_by_tasks_with_search_at_1():
    result = benchmark(seeds=range(10))
    export, rows = json.loads(result.rliable_json()), shipped_references(URBAN).rows
    assert export["format_version"] == 1 and export["tasks"] == list(TASKS)
    assert export["scores"]["search"] == [pytest.approx([1, 1, 1])] and np.shape(export["scores"]["dqn"]) == (
        3,
        3,
    )
    expected = sum(rows["dqn"].scores[1, :10]) / sum(rows["search"].scores[0, :10])
    assert export["scores"]["dqn"][1][2] == pytest.approx(expected) == result.rliable()["dqn"][1, 2]
    assert (
        export["left_out"]["ppo-priced"] == f"it has no scores on {URBAN}" and "bound" not in export["scores"]
    )


def test_a_label_that_is_a_reference_in_one_task_only_is_still_one_policy_in_the_export():
    result = run({"ppo-graph": "none"}, [0], tasks=[CLUSTER, URBAN])
    assert [task.own for task in result.tasks.values()] == [["ppo-graph (yours)"], ["ppo-graph"]]
    assert result.rliable()["ppo-graph (yours)"].tolist() == [[0, 0]] and "ppo-graph" not in result.rliable()


def test_a_run_folder_for_each_task_states_its_own_method(tmp_path):
    shutil.copytree(STORED / "seeds-v1", tmp_path / CLUSTER)
    result = run({"mine": tmp_path / "{task}"}, [0])
    steps = int(read_csv(tmp_path / CLUSTER / "seed-0" / "progress.csv")[-1]["steps"])
    assert result.tasks[CLUSTER].rows["mine"].method == ("observation", True, True, steps)
    assert "mine is outside the rules, with 2 training seeds" in result.table()
    assert "ANOTHER TASK: mine/seed-0, mine/seed-1 were trained on" in result.table()
    with pytest.raises(InputError, match="declared with steps=1, but has steps="):
        run({"mine": tmp_path / "{task}"}, declare={"mine": {"steps": 1}})


def test_what_is_not_known_can_be_declared(capsys):
    facts = "mine:track=observation,task_built_in=no,reward_shaped=true,steps=300000"
    assert command("--policies mine=test_benchmark:alone --declare", facts) == 0
    text = capsys.readouterr().out
    assert re.search(r"^> mine \* +\(observation\) +\(no\) +\(yes\) +1 x \(300k\)", text, re.MULTILINE)
    assert "?" not in text and max(map(len, text.splitlines())) <= 120
    assert "mine is outside the rules, with 1 training seed and 300,000 steps" in text


@pytest.mark.parametrize("policy", [direct, lambda obs, snapshot: alone(obs), "ceea"])
def test_a_reader_of_the_snapshot_cannot_claim_the_observation_track(policy):
    with pytest.raises(InputError, match="declared with track=observation, .*: it reads the snapshot"):
        run({"mine": policy}, declare={"mine": {"track": "observation"}})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seeds 90:101", "scored on seeds 0 to 99, not on 100"),
        ("--tasks D2DUrban-v0", "use compare for D2DUrban-v0"),
        ("--tasks D2DUrban", "unknown task 'D2DUrban': choose from"),
        ("--declare mine", "--declare takes LABEL:KEY=VALUE"),
        ("--declare nine:steps=0", "did you mean 'mine'"),
        ("--declare mine:trak=simulator", "did you mean 'track'"),
        ("--declare mine:track=open", "unknown track 'open'"),
        ("--declare mine:steps=-1", "steps must be at least 0"),
        ("--declare mine:reward_shaped=maybe", "must be true or false"),
        ("--declare mine:steps=1 --declare mine:steps=2", "declared twice"),
        (f"--tasks {CLUSTER},{URBAN} --policies runs/{{task}}", f"on {CLUSTER}, policy 'runs/{{task}}'"),
    ],
)
def test_a_mistake_gets_one_line_before_anything_is_played(tmp_path, capsys, played, flags, message):
    assert command(f"--policies mine=test_benchmark:alone {flags} --out", tmp_path / "out") == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not played and not (tmp_path / "out").exists()
