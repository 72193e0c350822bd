"""Training runs: one seed gives one result, nothing is lost, and wrong input is refused."""

import dataclasses
import json
import pickle
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from compare_cases import SMALL, SMALL_TOML, read_csv
from integration_cases import CASES, ENV_ID
from places import STORED
from safetensors.numpy import save_file

from d2d_gym import Scenario, compare, limits
from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.priced_ppo.trainer import UserPPO
from d2d_gym.agents.storage import read_checkpoint
from d2d_gym.cli import main
from d2d_gym.errors import InputError
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.training import Run
from d2d_gym.training.progress import Progress

QUICK = Settings(steps=64, n_envs=2, validations=2, validation_episodes=2)  # four iterations of SMALL


@pytest.fixture
def no_curve(monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)


def train(folder, scenario=SMALL, **changes):
    return Run(folder, scenario, dataclasses.replace(QUICK, **changes)).train(progress=False)


def last(folder):
    return load_agent(folder / "last.safetensors").fingerprint


def logged(folder):
    rows = read_csv(folder / "progress.csv")
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in rows]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_one_seed_gives_one_result(tmp_path, no_curve):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(tmp_path / name, seed=seed)
    assert last(tmp_path / "a") == last(tmp_path / "b") != last(tmp_path / "c")
    assert logged(tmp_path / "a") == logged(tmp_path / "b")


def test_training_improves_the_score_and_keeps_the_best(tmp_path, no_curve):
    best = train(tmp_path, Scenario(), steps=9600, n_envs=4, validation_episodes=4)
    scores = [float(row["validation_score"]) for row in logged(tmp_path) if row["validation_score"]]
    assert len(scores) == 3 and scores[-1] > 1.1 * scores[0]
    seeds = range(limits.FIRST_TRAINING_SEED, limits.FIRST_TRAINING_SEED + 4)
    again = compare({"best": best}, seeds, workers=1, progress=False).values("best").mean()
    assert again == pytest.approx(max(scores))


def test_training_plays_neither_evaluation_nor_validation_seeds():
    for seed in (0, 1, 2**32 - 1):
        run = Run("unused", SMALL, Settings(seed=seed))
        firsts = [run.first_seed(iteration) for iteration in range(1, 2000)]
        assert min(firsts) >= limits.FIRST_TRAINING_SEED + limits.MAX_ENVS
        assert np.diff(sorted(firsts)).min() >= run.settings.n_envs


@pytest.mark.parametrize("presses", [1, 2])
def test_a_run_resumed_after_ctrl_c_equals_an_unbroken_one(presses, tmp_path, monkeypatch, no_curve):
    train(tmp_path / "whole")
    usual = UserPPO.train

    def interrupted(model):
        for _ in range(presses if model.num_timesteps == 32 else 0):
            signal.raise_signal(signal.SIGINT)
        usual(model)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(UserPPO, "train", interrupted)
        train(tmp_path / "broken")
    signal.signal(signal.SIGINT, handler)
    assert logged(tmp_path / "broken")[-1]["iteration"] == ("2" if presses == 1 else "1")
    with (tmp_path / "broken" / "progress.csv").open("a") as file:
        file.write("3,48,0.")  # as a kill leaves it
    Run.resume(tmp_path / "broken").train(progress=False)
    assert last(tmp_path / "broken") == last(tmp_path / "whole")
    assert logged(tmp_path / "broken") == logged(tmp_path / "whole")


def megabits(snapshot, info):
    return info["throughput_dl_bps"] / 1e6


@pytest.mark.parametrize(
    "changes",
    [CASES["custom"], CASES["trace"], {"scenario": SMALL, "reward": megabits}, {"n_users": 1, "n_steps": 1}],
    ids=["custom", "trace", "own reward", "one user and step"],
)
def test_it_trains_on_any_scenario(changes, tmp_path, no_curve):
    scenario = resolve_scenario(ENV_ID, **changes)
    train(tmp_path, scenario, steps=4 * scenario.n_steps)
    rows = logged(tmp_path)
    assert len(rows) == 3 and all(np.isfinite(float(value)) for value in rows[-1].values())


def test_the_command_trains_compares_and_extends_a_run(tmp_path, monkeypatch, capsys):
    pytest.importorskip("tensorboard")
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_text(SMALL_TOML)
    shared = ["--baselines", "none,ceea", "--tensorboard", "--quiet", "--workers", "1"]
    flags = "--scenario small.toml --steps 32 --n-envs 2 --validation-episodes 2 --test-episodes 3"
    assert main(["train", *shared, *flags.split()]) == 0
    (folder,) = Path("runs").iterdir()
    assert {"agent", "agent-untrained", "ceea", "none"} <= set(capsys.readouterr().out.split())
    assert [row["seed"] for row in read_csv(folder / "comparison" / "episodes.csv")] == ["0", "1", "2"] * 4
    assert (folder / "learning_curve.png").read_bytes().startswith(b"\x89PNG")

    assert main(["train", *shared, "--resume", "--steps", "64", "--test-episodes", "0"]) == 0
    assert [row["steps"] for row in logged(folder)] == ["0", "16", "32", "48", "64"]
    assert (folder / "comparison-at-32" / "report.html").exists()
    assert len(json.loads((folder / "run.json").read_text())["commands"]) == 2
    events = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("score")
    assert [event.value for event in events] == pytest.approx(
        [float(row["score"]) for row in logged(folder)[1:]]
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--steps 0", "steps"),
        ("--learning-rate fast", "--learning-rate"),
        ("--seed -1", "seed"),
        ("--device abacus", "'abacus'"),
        ("--env D2DClustr-v0", "D2DCluster-v0"),
        ("--baselines ceaa", "'ceea'"),
        ("--baselines ceea:w=x", "w"),
        ("--test-episodes -1", "--test-episodes"),
        ("--users 20000 --n-envs 4000", "n_envs"),
        ("--resume", "no run"),
        ("--algo pop", "'ppo'"),
        ("--algo dqn --gamma 0.9", "--gamma is a hyperparameter of --algo ppo"),
        ("--seeds 1,2,1", "seed 1 is listed twice"),
        ("--seeds 0:99999999999", "1,000 training seeds"),
        ("--seeds 0,1 --seed 2", "not both"),
        ("--seeds 0,1 --baselines ceaa", "'ceea'"),
        ("--workers 0", "workers"),
    ],
)
def test_a_wrong_flag_is_named_before_anything_is_made(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--quiet", *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--out", "--resume"),
        ("--seed 7 --resume", "only --steps"),
        ("--users 5 --resume", "another scenario"),
    ],
)
def test_a_run_is_neither_overwritten_nor_mixed(flags, cause, tmp_path, capsys):
    folder = shutil.copytree(STORED / "run-v1", tmp_path / "run")
    before = contents(folder)
    assert main(["train", *flags.split(), str(folder)]) == 2
    assert cause in capsys.readouterr().err and contents(folder) == before


@pytest.mark.filterwarnings(
    "error:.*safetensors:d2d_gym.errors.InputWarning"
)  # its best agent scores as stored
def test_a_run_of_format_1_loads_acts_as_it_did_and_resumes(tmp_path, no_curve):
    folder = shutil.copytree(STORED / "run-v1", tmp_path / "run")
    run, earlier = Run.resume(folder), logged(folder)
    seeds = range(limits.FIRST_TRAINING_SEED, limits.FIRST_TRAINING_SEED + run.settings.validation_episodes)
    score = (
        compare({"run": folder}, seeds, scenario=run.scenario, workers=1, progress=False).values("run").mean()
    )
    assert score == pytest.approx(
        read_checkpoint(folder / "best.safetensors")[1]["validation_score"], rel=1e-4
    )
    run.settings = dataclasses.replace(run.settings, steps=run.settings.steps + 1)
    run.train(progress=False)
    assert logged(folder)[:-1] == earlier
    assert read_csv(folder / "progress.csv")[-1]["train_seconds"] == ""  # format 1 did not record it
    first = compare(
        [folder / "untrained.safetensors"], seeds, scenario=run.scenario, workers=1, progress=False
    )
    assert first.values(first.policies[0]).mean() == pytest.approx(
        float(earlier[0]["validation_score"]), rel=1e-4
    )


class Creates:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_file_that_is_not_a_whole_checkpoint_is_named_and_runs_no_code(tmp_path):
    path, (tensors, facts) = (
        tmp_path / "x.safetensors",
        read_checkpoint(STORED / "run-v1" / "best.safetensors"),
    )

    def refused(cause):
        with pytest.raises(InputError, match=cause):
            load_agent(path)

    refused("no agent at")
    path.write_bytes(pickle.dumps(Creates(tmp_path / "ran")))
    refused("not a safetensors file")
    assert not (tmp_path / "ran").exists()
    save_file(tensors, path)
    refused("not written by d2d-gym")
    save_file(tensors, path, {"d2d-gym": json.dumps(facts | {"format_version": 99})})
    refused("upgrade d2d-gym")
    save_file(tensors | {"agent.actor.pair.bias": np.zeros(1)}, path, {"d2d-gym": json.dumps(facts)})
    refused("actor.pair.bias")
