"""What works on D2DUrban-v1 works on a radio map and with own gains, and a changed map is noticed."""

import json

import gymnasium as gym
import made_up_town as T
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import ImageColor

from d2d_gym import InputError, compare, load_scenario, what_if
from d2d_gym.agents import Settings
from d2d_gym.cli import main
from d2d_gym.evaluation import load_comparison, robustness
from d2d_gym.render.drawing import BUILDING, Panel
from d2d_gym.scenario import PRESETS
from d2d_gym.training import Run
from d2d_gym.wrappers import PerUser

TASK = PRESETS["D2DUrban-v1"].replace(n_users=50, n_steps=4)
QUIET = {"workers": 1, "progress": False}


def own_sites(position_m):
    return T.gain_db(*position_m.T)


def own_phones(position_m):
    return -60 - 0.3 * np.linalg.norm(position_m - position_m[:, None], axis=2)


MAPPED = TASK.replace(radio_map=T.town())
OWN = TASK.replace(sites=T.SITES, area=(0, 0, 500, 320), site_gains=own_sites, d2d_gains=own_phones)
each = pytest.mark.parametrize("scenario", [MAPPED, OWN], ids=["map", "functions"])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    holed = T.arrays()["gain_db"]
    holed[:, :2, :10] = holed[0, 2, :5] = np.nan
    T.town(gain_db=holed).save("town.npz")
    (tmp_path / "town.toml").write_text('radio_map = "town.npz"\nn_users = 50\nn_steps = 4\n')
    (tmp_path / "short.toml").write_text("n_users = 50\nn_steps = 4\n")
    return tmp_path


def change_the_map():
    T.town(gain_db=T.arrays()["gain_db"] - 1).save("town.npz")


@each
def test_a_batch_what_if_and_rows_agree_with_single_steps(scenario):
    users = PerUser(gym.make_vec("D2DUrban-v1", 2, scenario=scenario, n_threads=2), credit="difference")
    envs = [gym.make("D2DUrban-v1", scenario=scenario).unwrapped for _ in range(2)]
    users.reset(seed=0), [env.reset(seed=b) for b, env in enumerate(envs)]
    for _ in range(4):
        foreseen = [what_if(env.snapshot(), np.ones(50, int), "candidates")["reward"] for env in envs]
        rewards = [env.step(np.ones(50, int))[1] for env in envs]
        assert_allclose([users.step(np.ones(100, int))[4]["team_reward"][::50], foreseen], [rewards] * 2)
    assert all(rewards)


@each
def test_workers_give_the_same_scores(scenario):
    alone, shared = (
        compare(["margin"], range(2), scenario=scenario, workers=n, progress=False) for n in (1, 2)
    )
    assert (
        alone.values("margin").tolist() == shared.values("margin").tolist() and alone.values("margin").any()
    )


@each
def test_a_picture_shows_the_buildings_and_leaves_the_episode_alone(scenario):
    drawn, plain = (
        gym.make("D2DUrban-v1", scenario=scenario, render_mode="rgb_array").unwrapped for _ in range(2)
    )
    drawn.reset(seed=0), plain.reset(seed=0)
    frame, panel = drawn.render(), Panel(drawn.simulator.worlds, 0)
    x, y = panel.pixels(np.array([(260, 50), (210, 50)])).astype(int).T
    assert (frame[y, x] == ImageColor.getrgb(BUILDING)).all(axis=1).tolist() == [scenario is MAPPED, False]
    assert drawn.step(np.ones(50, int))[1] == plain.step(np.ones(50, int))[1]


def test_a_folder_goes_on_with_the_same_map_wherever_it_lies_and_refuses_a_changed_one(files):
    options = {"env": "D2DUrban-v1", "scenario": "town.toml", "out": "out"} | QUIET
    first = compare(["margin"], range(1), **options)
    assert "the radio map town.npz" in first.table() and "own sites" not in first.table()
    (files / "town.npz").rename("moved.npz")
    assert load_comparison("out").values("margin") == first.values("margin")
    moved = gym.make("D2DUrban-v1", scenario="short.toml", radio_map="moved.npz").unwrapped.scenario
    assert len(compare(["margin"], range(2), **options | {"scenario": moved}).values("margin")) == 2
    change_the_map()
    with pytest.raises(InputError, match="radio_map"):
        compare(["margin"], range(3), **options)


def test_a_folder_refuses_a_changed_function_and_a_changed_map_without_a_file(tmp_path):
    for name, scenario, changes in (
        ("d2d_gains", OWN, {"d2d_gains": lambda position_m: own_phones(position_m) - 1}),
        ("radio_map", MAPPED, {"radio_map": T.town(buildings=None)}),
    ):
        for seeds in (1, 2):
            compare(["none"], range(seeds), scenario=scenario, out=tmp_path / name, **QUIET)
        with pytest.raises(InputError, match=name):
            compare(["none"], range(3), scenario=scenario.replace(**changes), out=tmp_path / name, **QUIET)
        with pytest.raises(InputError, match="only names"):
            gym.make("D2DUrban-v1", scenario=load_comparison(tmp_path / name).scenario).reset()


def test_a_run_resumes_on_its_map_and_refuses_a_changed_one(files):
    settings = Settings(algo="dcg", steps=4, n_envs=1, validation_episodes=1, overrides={"value_updates": 1})
    Run("run", load_scenario("town.toml", TASK), settings).train(progress=False)
    assert json.loads((files / "run/run.json").read_text())["scenario"]["radio_map"]["path"] == str(
        files / "town.npz"
    )
    command = "train --resume run --steps 8 --baselines none --test-episodes 1 --workers 1 --quiet"
    assert main(command.split()) == 0
    assert load_comparison("run/comparison").scenario.radio_map.path.name == "town.npz"
    change_the_map()
    with pytest.raises(InputError, match="has changed"):
        Run.resume("run")
    with pytest.raises(InputError, match="radio_map"):
        Run.resume("run", scenario=load_scenario("town.toml", TASK)).train(progress=False)


def test_robustness_adds_the_map_as_a_shift(files, capsys):
    command = (
        "robustness --env D2DUrban-v1 --scenario short.toml --policies margin --seeds 0:2 --workers 1 --quiet"
    )
    assert main([*command.split(), "--shifts", "training", "--radio-map", "town.npz", "--out", "out"]) == 0
    expected = compare(["margin"], range(2), env="D2DUrban-v1", scenario="town.toml", **QUIET).values(
        "margin"
    )
    assert load_comparison("out/radio-map").values("margin").tolist() == expected.tolist()
    assert "radio-map" in capsys.readouterr().out
    with pytest.raises(InputError, match="needs a map"):
        robustness(["none"], shifts="radio-map", **QUIET)


def test_robustness_on_a_map_leaves_out_the_shifts_that_contradict_it():
    assert robustness(["none"], range(1), scenario=MAPPED, **QUIET).left_out.keys() == {"umi", "trace"}


def test_the_check_counts_the_holes_and_the_file_is_written_back(files, capsys):
    command = "scenario --env D2DUrban-v1 --check town.toml --out again.toml --draw town.png"
    assert main(command.split()) == 0
    assert "65 of its 19,200 gains are holes" in capsys.readouterr().out
    assert load_scenario("again.toml") == load_scenario("town.toml", TASK)


def test_a_dataset_recovers_its_map_and_takes_a_moved_one(files, monkeypatch):
    pytest.importorskip("minari")
    from d2d_gym.offline import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(files / "datasets"))
    dataset = export_dataset("margin", "d2d/town-v0", seeds=[0], env_id="D2DUrban-v1", scenario="town.toml")
    expected = load_scenario("town.toml", TASK)
    assert dataset.recover_environment().unwrapped.scenario == expected
    (files / "town.npz").rename("moved.npz")
    assert dataset.recover_environment(radio_map="moved.npz").unwrapped.scenario == expected
