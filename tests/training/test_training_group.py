"""Several training seeds in one folder: each as on its own, wherever it trains, and resumable as a whole."""

import dataclasses
import json
from pathlib import Path

import pytest
from compare_cases import SMALL, SMALL_TOML, read_csv

from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.priced_ppo.trainer import UserPPO
from d2d_gym.cli import main
from d2d_gym.errors import InputError
from d2d_gym.training import Run, RunGroup
from d2d_gym.training.progress import Progress
from d2d_gym.training.seed_job import SeedJob, files_of, put_files

QUICK = Settings(steps=32, n_envs=2, validations=2, validation_episodes=2)  # two iterations of SMALL


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def alone():
    """The last weights of seed 1, trained on its own."""
    Run("alone", SMALL, dataclasses.replace(QUICK, seed=1)).train(progress=False)
    return last("alone")


def last(folder):
    return load_agent(Path(folder) / "last.safetensors").fingerprint


def test_a_seed_on_a_worker_ends_as_it_does_alone(alone):
    RunGroup("group", SMALL, QUICK, [1]).train(progress=False, workers=2)
    assert last("group/seed-1") == alone


def test_seeds_in_the_threads_of_a_dask_worker_end_as_they_do_alone(alone):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**options, set_as_default=False) as client:
        RunGroup("group", SMALL, QUICK, [0, 1]).train(progress=False, scheduler=client)
    assert last("group/seed-1") == alone != last("group/seed-0")


def test_a_worker_that_does_not_see_the_folder_resumes_from_its_files_and_sends_them_back(alone):
    run, stops = Run("run", SMALL, dataclasses.replace(QUICK, seed=1)), iter([False, True])
    with pytest.raises(KeyboardInterrupt):
        run.fit(dict, "cpu", False, False, lambda: next(stops))
    begun = read_csv("run/progress.csv")
    finished = SeedJob(Path("unseen"), {}, "cpu", False).run(run, files_of(run.folder))
    assert read_csv("run/progress.csv") == begun
    put_files(run.folder, finished.files)
    assert last("run") == alone and read_csv("run/progress.csv")[:2] == begun


def test_a_failed_seed_is_named_the_others_go_on_and_the_group_resumes(alone, monkeypatch):
    usual = UserPPO.train

    def failing(model):
        if model.settings.seed == 1 and model.num_timesteps == 32:
            raise RuntimeError("planted")
        usual(model)

    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match="seed 1 failed: RuntimeError: planted"),
    ):
        patch.setattr(UserPPO, "train", failing)
        RunGroup("group", SMALL, QUICK, [1, 2]).train(progress=False, workers=1)
    ended = read_csv("group/seed-2/progress.csv")
    assert len(ended) == 3 and last("group/seed-1") != alone
    RunGroup.resume("group").train(progress=False, workers=1)
    assert last("group/seed-1") == alone and read_csv("group/seed-2/progress.csv") == ended

    path = Path("group/seed-2/run.json")
    path.write_text(path.read_text().replace('"n_envs": 2', '"n_envs": 3'))
    with pytest.raises(InputError, match="n_envs = 3, not 2"):
        RunGroup.resume("group").train(progress=False, workers=1)


def test_the_command_trains_adds_a_seed_and_prints_one_grouped_table(capsys):
    Path("small.toml").write_text(SMALL_TOML)
    shared = ["train", "--baselines=ceea", "--workers=1", "--quiet"]
    flags = (
        "--algo ppo-mlp --scenario small.toml --steps 1 --n-envs 1 --validation-episodes 1 --test-episodes 0"
    )
    assert main([*shared, *flags.split(), "--seeds", "3,5"]) == 0
    assert main([*shared, "--resume", "--seeds", "7", "--test-episodes", "2"]) == 0
    (folder,) = Path("runs").iterdir()
    for seed in (3, 5, 7):
        settings = json.loads((folder / f"seed-{seed}" / "run.json").read_text())["settings"]
        assert (settings["algo"], settings["seed"]) == ("ppo-mlp", seed)
    assert {"agent", "agent-untrained", "ceea"} <= set(capsys.readouterr().out.split())
    assert len(read_csv(folder / "comparison" / "episodes.csv")) == 2 * (3 + 3 + 1)
    assert (folder / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
