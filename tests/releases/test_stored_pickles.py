"""Pickles of earlier releases load and go on, and those of a later format are refused.

0.1.0 and 0.2.0 pickled the task below after `reset(seed=3)` and one step with `ACTION`, and a comparison of CEEa and
eCORE on seeds 0 to 2. 0.3.0 ran `pickle_cases.py`, which also stored what each object gave afterwards.
"""

import json
import pickle

import gymnasium as gym
import numpy as np
import pickle_cases
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from places import STORED

from d2d_gym import InputError, Scenario, compare, pickles, what_if
from d2d_gym.baselines import make_policy
from d2d_gym.env.simulator import Simulator

SIZES = {"n_users": 12, "n_steps": 6, "n_candidates": 3}
TASK = {"id": "D2DCluster-v0", "area": (100, -60, 250, 60), **SIZES}
ACTION = np.arange(12) % 2
RELEASES = ["0.1.0", "0.2.0"]
CASES = [*((release, "", TASK) for release in RELEASES), ("0.2.0", "urban-", {"id": "D2DUrban-v0", **SIZES})]
ANSWERS = pickle_cases.read(STORED / "pickles-0.3.0" / "answers.pkl.gz")


def stored(release, name):
    return pickle.loads((STORED / f"pickles-{release}" / f"{name}.pkl").read_bytes())


def after_one_step(env, action=ACTION):
    env.reset(seed=3)
    env.step(action)
    return env.unwrapped


def assert_same_steps(old, new, action, steps):
    for _ in range(steps):
        was, now = old.step(action), new.step(action)
        assert_allclose(was[1], now[1], atol=1e-4)
        assert_array_equal(was[4]["new_links"], now[4]["new_links"])
        for key in now[0]:
            assert_allclose(was[0][key], now[0][key], atol=1e-4, err_msg=key)


@pytest.mark.parametrize(("release", "prefix", "task"), CASES)
def test_an_environment_goes_on_mid_episode(release, prefix, task):
    old, new = stored(release, f"{prefix}env"), after_one_step(gym.make(**task))
    assert old.scenario == new.scenario
    assert_array_equal(old.simulator.last_head, new.simulator.last_head)
    assert_same_steps(old, new, ACTION, 5)
    assert old.reset()[1] == new.reset()[1]


@pytest.mark.parametrize("release", RELEASES)
def test_a_batch_goes_on_into_its_next_episodes(release):
    actions = np.tile(ACTION, (2, 1))
    assert_same_steps(
        stored(release, "batch"), after_one_step(gym.make_vec(num_envs=2, **TASK), actions), actions, 8
    )


@pytest.mark.parametrize(("release", "prefix", "task"), CASES)
def test_a_snapshot_serves_policies(release, prefix, task):
    old, new = stored(release, f"{prefix}snapshot"), after_one_step(gym.make(**task)).snapshot()
    assert_allclose(old.phi_d2d, new.phi_d2d, rtol=1e-4)
    head = make_policy("ecore").assign(old)
    assert_array_equal(head, make_policy("ecore").assign(new))
    assert what_if(old, head)["reward"] == pytest.approx(what_if(new, head)["reward"], abs=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_comparison_keeps_its_figures(release):
    old = stored(release, "comparison")
    new = compare(
        ["ceea", "ecore"], range(3), scenario=stored(release, "scenario"), workers=1, progress=False
    )
    assert vars(old.scenario) == vars(new.scenario)
    assert old.summary["ecore"]["score"] == pytest.approx(new.summary["ecore"]["score"])
    assert old.paired("ecore").difference == pytest.approx(new.paired("ecore").difference)
    assert "ecore" in old.table() and "NOT MEASURED" in old.table()


def test_last_load_has_the_three_rows_of_the_first_release():
    released = json.loads((STORED / "pickles-0.1.0" / "last_load.json").read_text())
    assert_allclose(after_one_step(gym.make(**TASK)).simulator.last_load, released, rtol=1e-9)


def of_third_release(name):
    return pickle_cases.read(STORED / "pickles-0.3.0" / f"{name}.pkl.gz")


@pytest.mark.parametrize("later", [None, "release", "format"])
@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickle_of_the_third_release_answers_as_it_did_there(name, later, monkeypatch):
    if later:
        monkeypatch.setattr(pickles, "__version__", "9.9.9")
        monkeypatch.setattr(pickles, "FORMAT", pickles.FORMAT + (later == "format"))
    thing = of_third_release(name)
    if later == "release":
        thing = pickle.loads(pickle.dumps(thing))
    now = pickle_cases.answers(name, thing)
    for key, value in ANSWERS[name].items():
        assert now[key].shape == value.shape, key
        assert_allclose(now[key], value, rtol=1e-4, atol=1e-4, err_msg=key)


@pytest.mark.parametrize("step", ["env/0/info", "batch/0/info", "urban-snapshot/kept"])
def test_the_stored_episodes_keep_links_from_before_the_pickle(step):
    members, new = (ANSWERS[step.partition("/")[0]][f"{step}/{key}"] for key in ("members", "new_links"))
    assert members.sum() > new.sum()


def test_an_upgrade_is_told_the_format_that_it_comes_from(monkeypatch):
    present, told = pickles.FORMAT, []
    today = pickle.dumps(after_one_step(gym.make(**TASK)))
    monkeypatch.setattr(Simulator, "_upgrade", lambda _, from_format: told.append(from_format))
    pickle.loads(today)
    assert not told
    monkeypatch.setattr(pickles, "FORMAT", present + 1)
    for release in RELEASES:
        stored(release, "env")
    of_third_release("env")
    pickle.loads(today)
    assert told == [1, 1, 2, present]


def pickled_by_a_later_release(thing, later_format):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pickles, "__version__", "9.9.9")
        patch.setattr(pickles, "FORMAT", later_format)
        return pickle.dumps(thing)


@pytest.mark.parametrize("name", ["env", "per-user", "snapshot", "comparison"])
def test_a_later_release_is_refused_only_for_a_later_format(name):
    thing = of_third_release(name)
    assert type(pickle.loads(pickled_by_a_later_release(thing, pickles.FORMAT))) is type(thing)
    with pytest.raises(InputError, match=r"pickled by d2d-gym 9\.9\.9 in format 99, .*: upgrade d2d-gym"):
        pickle.loads(pickled_by_a_later_release(thing, 99))


def test_a_scenario_with_a_later_field_is_refused():
    later = pickle.dumps(Scenario()).replace(b"pause_s", b"hover_s")
    with pytest.raises(InputError, match="pickled by a later d2d-gym.*hover_s.*upgrade d2d-gym"):
        pickle.loads(later)
