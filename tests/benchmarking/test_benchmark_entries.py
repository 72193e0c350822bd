"""A row of the benchmark means what it says: its runs, its facts and its label."""

import json
import random
import shutil

import numpy as np
import pytest
import torch
from compare_cases import contents, read_csv
from places import ROOT

from d2d_gym import InputError, InputWarning, Scenario, benchmark, compare, what_if
from d2d_gym.agents import ALGORITHMS, Algorithm, Settings, load_agent
from d2d_gym.benchmarking import load_benchmark
from d2d_gym.cli import main
from d2d_gym.cli.compare import parse_seeds
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.evaluation import job, load_policy
from d2d_gym.evaluation.policies.specs import parse_options
from d2d_gym.training import Run
from d2d_gym.wrappers import PerUser

CLUSTER, CAPACITY = "D2DCluster-v0", "D2DCapacity-v0"
SMALL, HERE = Scenario(n_users=12, n_steps=4), {"workers": 1, "progress": False}
RULE = "def act(obs):\n    return (obs['candidates'][:, 0, 0] > 1) * obs['action_mask'][:, 1]\n"
CEM = f"{ROOT}/examples/own_algorithm.py:CEM"
FACTS = {"track": "observation", "task_built_in": True, "steps": 0}


def enter(policies, seeds=(0, 1), **options):
    return benchmark(policies, seeds, **{"tasks": CLUSTER} | HERE | options)


def train(folder, algo, **settings):
    brief = {"steps": 1, "n_envs": 4, "validations": 1, "validation_episodes": 1}
    Run(folder, SMALL, Settings(algo=algo, **brief | settings)).train(progress=False)
    return folder


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for seed in range(3):
        train(folder / f"seed-{seed}", CEM, seed=seed, steps=32, overrides={"elites": 2})
    return folder


@pytest.fixture
def rule(tmp_path):
    (tmp_path / "rule.py").write_text(RULE)
    return f"{tmp_path}/rule.py:act"


def test_three_seeds_keep_the_rules_and_get_their_untrained_score(runs, tmp_path):
    row = (
        enter({"mine": runs}, out=tmp_path, declare={"mine": {"task_built_in": False}})
        .tasks[CLUSTER]
        .rows["mine"]
    )
    first = compare([load_agent(runs / "seed-0/untrained.safetensors")], (0, 1), **HERE)
    assert row.untrained == pytest.approx(first.values(first.labels[0]).mean())  # all seeds start alike
    assert row.method == ("observation", False, None, 32) and row.declared == ["task_built_in"]
    stored = next(line for line in load_benchmark(tmp_path).rows if line["yours"])
    assert (stored["untrained"], stored["declared"], stored["outside_rules"]) == (
        row.untrained,
        "task_built_in",
        "",
    )


def test_copies_of_a_run_are_one_training_seed(runs, tmp_path, rule):
    run, copy = runs / "seed-0", shutil.copytree(runs / "seed-0", tmp_path / "copy")
    resumed = Run.resume(copy, algo=CEM)
    resumed.settings = Settings(**resumed.settings.in_use() | {"steps": 64})
    resumed.train(progress=False)
    (copy / "run.json").write_text((copy / "run.json").read_text().replace('"seed": 0', '"seed": 7'))
    for other in (
        copy,
        run / "last.safetensors",
        shutil.copy(run / "best.safetensors", tmp_path / "b.safetensors"),
    ):
        with pytest.warns(InputWarning, match="were both trained with seed 0"):
            result = enter({"mine": [run, runs / "seed-1", other]}, [0])
        assert result.tasks[CLUSTER].rows["mine"].scores.shape == (2, 1) and "> mine *" in result.table()
    twins = {"mine": [rule, f"{shutil.copy(tmp_path / 'rule.py', tmp_path / 'twin.py')}:act"]}
    with pytest.warns(InputWarning, match="the same weights, options and code"):
        enter(twins, [0], out=tmp_path / "out")
    row = next(line for line in load_benchmark(tmp_path / "out").rows if line["yours"])
    assert (row["runs"], row["outside_rules"]) == (1, "repeated runs, which do not count (mine/1)")


class Direct:
    action_mode, config, weights = "candidates", {}, {"w": np.zeros(1)}

    def predict(self, observation):
        return np.zeros(len(observation["users"]), int)


class Doing(Algorithm):
    """Its own trainer, whose iteration is a call of `deed`."""

    steps_per_iteration, logged, deed = 1, (), None

    def trainer(self, scenario, settings, device):
        return self

    def iterate(self, first_seed, budget_left):
        type(self).deed(first_seed)
        return {}

    def agent(self, *stored):
        return Direct()

    def state(self, *stored):
        return {}

    load, restore = agent, state


@pytest.fixture
def trained_by(tmp_path, monkeypatch):
    def trained(deed):
        monkeypatch.setattr(Doing, "deed", deed)
        monkeypatch.setitem(ALGORITHMS, "doing", Doing("a test's", 1, 1))
        return train(tmp_path / "run", "doing", n_envs=1)

    return trained


def looks_ahead(seed):
    env = D2DClusterEnv(SMALL)
    env.reset(seed=seed)
    what_if(env.snapshot(), np.arange(12))


def on_rows(seed, **options):
    envs = PerUser(D2DVectorEnv(3, SMALL), **options)
    envs.reset(seed=seed)
    for _ in range(4):
        envs.step(np.zeros(36, int))


@pytest.mark.parametrize(
    ("deed", "claim", "fact"),
    [
        (looks_ahead, {"track": "observation"}, "track=simulator"),
        (lambda seed: on_rows(seed, credit="difference"), {"track": "observation"}, "track=simulator"),
        (on_rows, {"reward_shaped": False}, "reward_shaped=True"),
        (on_rows, {"steps": 1}, "steps=12"),
    ],
)
def test_what_an_own_trainer_used_cannot_be_declared_away(trained_by, rule, deed, claim, fact):
    run = trained_by(deed)
    (run / "progress.csv").unlink()
    for policy in (run, run / "last.safetensors", [run, rule]):
        with pytest.raises(InputError, match=f"but has {fact}"):
            enter({"mine": policy}, declare={"mine": claim})


@pytest.mark.parametrize(
    ("deed", "seeds"),
    [(lambda _: D2DClusterEnv(SMALL).reset(seed=0), [0]), (lambda _: on_rows(98), [98, 99])],
)
def test_training_on_a_scoring_seed_is_warned_recorded_and_starred(trained_by, deed, seeds):
    with pytest.warns(InputWarning, match=f"has reset an environment on seed {seeds[0]}"):
        run = trained_by(deed)
    assert json.loads((run / "run.json").read_text())["scoring_seeds"] == seeds
    table = enter({"mine": run}, [0]).table()
    assert "> mine *" in table and "training on the scoring seed" in table


def test_declarations_are_kept_and_a_label_holds_one_policy(tmp_path, rule):
    out = tmp_path / "out"
    enter({"mine": rule}, [0], out=out, declare={"mine": FACTS})
    again = enter({"mine": rule}, [0], out=out, declare={"mine": {"task_built_in": False}})
    assert again.tasks[CLUSTER].rows["mine"].method == ("observation", False, None, 0)
    (tmp_path / "rule.py").write_text(RULE.replace("> 1", "> 3"))
    before = contents(out)
    with pytest.raises(InputError, match="a label holds one policy across tasks"):
        enter({"mine": rule}, [0], tasks=CAPACITY, out=out)
    assert contents(out) == before
    for task, text in {CLUSTER: RULE, CAPACITY: RULE.replace("> 1", "> 3")}.items():
        (tmp_path / task).mkdir()
        (tmp_path / task / "rule.py").write_text(text)
    enter({"mine": f"{tmp_path}/{{task}}/rule.py:act"}, [0], tasks=CAPACITY, out=out)
    assert load_benchmark(out).rliable()["mine"].shape == (1, 2)


def test_no_task_is_played_if_a_later_one_holds_another_policy(tmp_path):
    enter({"mine": "ecore"}, [0], tasks=CAPACITY, out=tmp_path)
    with pytest.raises(InputError, match="had other weights, options or code"):
        enter({"mine": "calb"}, [0], tasks=[CLUSTER, CAPACITY], out=tmp_path)
    assert not (tmp_path / CLUSTER).exists()


def test_a_benchmark_that_was_stopped_reports(tmp_path, rule, monkeypatch, capsys):
    def stop(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(job, "play", stop)
    with pytest.raises(KeyboardInterrupt):
        enter({"mine": rule}, out=tmp_path / "out", declare={"mine": FACTS})
    assert main(["report", str(tmp_path / "out")]) == 0
    text = capsys.readouterr().out
    assert "(observation)" in text and "finished only 0 of 2 seeds" in text and "same command resumes" in text
    (tmp_path / "out" / CLUSTER / "benchmark.json").unlink()  # as 0.3.0 left it
    assert load_benchmark(tmp_path / "out").tasks[CLUSTER].own == ["mine"]


def test_the_global_generators_tell_nothing_beyond_the_observation(monkeypatch):
    drawn = []

    def peek(obs):
        drawn.append((torch.initial_seed(), random.random(), np.random.random()))
        return np.zeros(12, int)

    task = SMALL.replace(n_steps=1)
    actor = load_policy(peek, task)
    for seed in (7, 8, 7):
        job.play(actor, task, seed)
    assert drawn[0] == drawn[2] and all(a != b for a, b in zip(*drawn[:2], strict=True))
    reset = D2DClusterEnv.reset
    monkeypatch.setattr(D2DClusterEnv, "reset", lambda env, seed: reset(env, seed=7))
    job.play(actor, task, 8)
    assert drawn[3] == drawn[0]  # the same network under another seed


def coin(obs):
    return np.random.randint(2, size=12)


def test_a_random_policy_goes_on_as_it_began_in_a_folder_of_an_earlier_release(tmp_path, monkeypatch):
    def played(policies, n_seeds, out=None):
        return compare(policies, range(n_seeds), scenario=SMALL, out=out, **HERE)

    with monkeypatch.context() as earlier:
        play = job.play
        earlier.setattr(job, "play", lambda *arguments, **_: play(*arguments, own_seed=False))
        played({"old": coin}, 2, tmp_path)
        expected = played({"old": coin}, 4).values("old").tolist()
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["policies"]["old"]["own_seed"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    result = played({"old": coin, "new": coin}, 4, tmp_path)
    assert result.values("old").tolist() == expected != result.values("new").tolist()


def test_a_sweep_is_scored_on_the_validation_seeds_with_its_hyperparameters(runs, tmp_path, capsys):
    other = train(tmp_path / "other", CEM, overrides={"noise": 0.5})
    result = compare({"a": runs / "seed-1", "b": other}, "validation", out=tmp_path / "out", **HERE)
    assert result.seeds == list(parse_seeds("validation")) == list(range(1_000_000, 1_000_100))
    rows = read_csv(tmp_path / "out/run_settings.csv")
    found = [[row[name] for name in ("run", "seed", "elites", "noise")] for row in rows]
    assert found == [["a", "1", "2", "0.2"], ["b", "0", "4", "0.5"]]
    assert float(rows[1]["score"]) == pytest.approx(result.values("b").mean())
    for command in ("train", "benchmark"):
        assert main([command, "--seeds", "validation"]) == 2 and "compare" in capsys.readouterr().err


def test_numbers_and_truth_values_are_read_as_people_write_them(tmp_path):
    options = parse_options("", "a=5e4,b=50_000,c=Yes,d=no,e=1e-3,f=2.0")
    assert list(map(repr, options.values())) == ["50000", "50000", "True", "False", "0.001", "2.0"]
    assert list(parse_seeds("1e6:1_000_002")) == [1_000_000, 1_000_001]
    flags = "--users 1e1 --steps 1e0 --set n_envs=1e0 --set defer_charges=No --validation-episodes 1"
    command = f"train --algo ppo-mlp {flags} --test-episodes 0 --baselines none --workers 1 --quiet --out"
    assert main([*command.split(), str(tmp_path)]) == 0
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["scenario"]["n_users"], run["settings"]["overrides"]) == (10, {"defer_charges": False})
