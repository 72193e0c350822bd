"""`site_gains`, `d2d_gains` and own path losses under 3GPP channels, against the built-in channels and by hand."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import ComingAndGoing

from d2d_gym import InputError, InputWarning, LogDistance, Scenario, Site, sites_of
from d2d_gym.baselines import make_policy

SITES = (Site(900, 400, serves=False), Site(0, 0), Site(150, 80, "small"), Site(-200, -100))
SMALL = {"n_users": 40, "n_steps": 6, "sites": SITES, "area": (-200, -200, 200, 200)}
pytestmark = pytest.mark.filterwarnings("ignore:some users hear a site")


def papers_sites(position_m):
    distance_m = np.linalg.norm(
        position_m - np.array([(site.x_m, site.y_m) for site in SITES])[:, None], axis=2
    )
    macro_db = 128.1 + 37.6 * np.log10(np.maximum(distance_m, 35) / 1000)
    small_db = 140.7 + 36.7 * np.log10(np.maximum(distance_m, 10) / 1000)
    return -np.where([[site.kind == "small"] for site in SITES], small_db, macro_db)


def papers_phones(position_m):
    return -148 - 40 * np.log10(
        np.maximum(np.linalg.norm(position_m - position_m[:, None], axis=2), 3) / 1000
    )


def play(env_id, policy="margin", **changes):
    env, rule = gym.make(env_id, action_mode="assignment", **changes).unwrapped, make_policy(policy)
    env.reset(seed=1)
    snapshots, rewards = [env.snapshot()], []
    for _ in range(env.scenario.n_steps):
        rewards.append(env.step(rule.assign(snapshots[-1]))[1])
        snapshots.append(env.snapshot())
    return np.array(rewards), snapshots


BOTH = {"site_gains": papers_sites, "d2d_gains": papers_phones}


@pytest.mark.parametrize("own", [["site_gains"], ["d2d_gains"], list(BOTH)], ids=str)
@pytest.mark.parametrize(
    "changes", [{}, {"mobility": ComingAndGoing(), "interference": "load", "indoor_share": 0.2}]
)
def test_restating_the_papers_channel_gives_its_results(own, changes):
    expected, _ = play("D2DCluster-v0", "ecore", **SMALL, **changes)
    found, _ = play("D2DCluster-v0", "ecore", **SMALL, **changes, **{name: BOTH[name] for name in own})
    assert expected.all()
    assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


class Replay:
    """Gives the gains of a list of steps, one for each call."""

    def __init__(self, steps):
        self.steps = steps

    def __call__(self, position_m):
        return self.steps.pop(0)


@pytest.mark.parametrize("own", [["site_gains"], ["d2d_gains"], list(BOTH)], ids=str)
def test_restating_the_urban_channel_gives_its_results(own):
    expected, snapshots = play("D2DUrban-v1", n_steps=6)
    replays = {
        "site_gains": Replay([10 * np.log10(s.air.site_gain[:, :210].astype(float)) for s in snapshots]),
        "d2d_gains": Replay([s.d2d_gain_db for s in snapshots]),
    }
    assert_allclose(
        play("D2DUrban-v1", n_steps=6, **{name: replays[name] for name in own})[0], expected, atol=1e-4
    )
    assert expected.all() and len(replays[own[0]].steps) == 7  # the episode used a copy


def test_sites_of_lists_the_rows():
    sites = sites_of(gym.make("D2DUrban-v1").unwrapped.scenario)
    assert len(sites) == 21 and sites[4] == Site(500, 0, "macro", True, 300, 25)
    assert sites_of(Scenario(sites=SITES)) == SITES


class Shadowed:
    def reset(self, rng, scenario):
        self.shadow_db = rng.normal(0, 5, (len(scenario.sites), scenario.n_users))

    def __call__(self, position_m):
        gain_db = papers_sites(position_m) + self.shadow_db
        position_m[:] = 0  # which must not reach the simulator
        return gain_db


def test_each_episode_resets_its_own_copy_from_its_seed():
    batch = gym.make_vec("D2DUrban-v1", 2, site_gains=Shadowed(), **SMALL)
    batch.reset(seed=[5, 6])
    together = batch.step(np.zeros((2, 40), int))[0]["users"]
    for b in range(2):
        env = gym.make("D2DUrban-v1", site_gains=Shadowed(), **SMALL).unwrapped
        env.reset(seed=5 + b)
        assert_array_equal(env.step(np.zeros(40, int))[0]["users"], together[b])
    shadows = [
        10 * np.log10(s.air.site_gain[0, :40]) - papers_sites(s.position_m)[1]
        for s in map(batch.snapshot, (0, 1))
    ]
    assert 3 < np.std(shadows) < 7 and np.std(shadows[0] - shadows[1]) > 4


def changed(function, change):
    def own(position_m):
        gain_db = function(position_m)
        return change(gain_db)

    return own


def with_entry(value):
    return lambda gain_db: np.where(np.arange(gain_db.size).reshape(gain_db.shape) == 43, value, gain_db)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("site_gains", np.transpose, r"\(sites, users\) = \(4, 40\), got \(40, 4\): transpose"),
        ("d2d_gains", np.ravel, r"\(users, users\) = \(40, 40\)"),
        ("site_gains", with_entry(np.nan), "NaN between site 1 and user 3"),
        ("d2d_gains", with_entry(np.nan), "NaN between user 1 and user 3"),
        ("site_gains", lambda db: 10 ** (db / 10), "look linear"),
        ("d2d_gains", lambda db: 10 ** (db / 10), "look linear"),
        ("site_gains", np.negative, "look like losses"),
        ("site_gains", with_entry(np.inf), "below 0 dB"),
        ("d2d_gains", with_entry(-20), "same both ways, but gave -20.00 dB from user 1 to user 3"),
        ("d2d_gains", lambda db: None, "real numbers, got NoneType"),
        ("d2d_gains", lambda db: db + 0j, "real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_result_is_refused(name, change, message):
    env = gym.make("D2DUrban-v1", **SMALL, **{name: changed(BOTH[name], change)}).unwrapped
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        env.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(40, int))


def test_no_signal_is_allowed_and_a_failed_step_changes_nothing():
    silent, wrong = np.full((40, 40), -np.inf), np.zeros(3)
    env = gym.make("D2DUrban-v1", d2d_gains=Replay([silent, wrong, silent]), **SMALL).unwrapped
    assert not env.reset(seed=0)[0]["action_mask"][:, 1:].any()
    with pytest.raises(InputError):
        env.step(np.zeros(40, int))
    assert env.snapshot().step == 0 and env.step(np.zeros(40, int))[1] == 0


def test_wrong_fields_are_refused():
    for changes, message in (
        ({"d2d_gains": np.zeros((60, 60))}, "must be a function"),
        ({"site_gains": Shadowed}, "must be a function"),
        ({"site_gains": papers_sites}, "small cells that are drawn"),
        ({"radio_map": "town.npz"}, "RadioMap.load"),
    ):
        with pytest.raises(InputError, match=message):
            Scenario(**changes)


def test_an_own_path_loss_replaces_only_its_own_links_of_a_3gpp_channel(recwarn):
    def first(**changes):
        snapshot = play("D2DUrban-v1", "none", **SMALL, **changes)[1][0]
        return snapshot, 10 * np.log10(snapshot.air.site_gain[:, :40])

    usual, usual_db = first()
    own, own_db = first(d2d_path_loss=lambda m: 145 + 40 * np.log10(m / 1000))
    apart = ~np.eye(40, dtype=bool)
    assert_allclose(own.d2d_gain_db[apart], papers_phones(own.position_m)[apart] + 3, atol=0.01)
    assert_array_equal(own_db, usual_db)
    own, own_db = first(macro_path_loss=LogDistance(130.1, 37.6))
    assert_allclose(own_db[[0, 2, 3]], papers_sites(own.position_m)[[1, 3, 0]] - 2, atol=0.01)
    assert_array_equal(own_db[1], usual_db[1]), assert_array_equal(own.d2d_gain_db, usual.d2d_gain_db)
    assert not [warning for warning in recwarn if "no effect" in str(warning.message)]


def test_a_law_that_is_not_used_gets_a_warning():
    with pytest.warns(InputWarning, match="leaves the 3GPP channel in use"):
        gym.make("D2DUrban-v1", d2d_path_loss=LogDistance(148, 40))
    with pytest.warns(InputWarning, match="d2d_path_loss has no effect"):
        play("D2DUrban-v1", "none", **SMALL, d2d_gains=papers_phones, d2d_path_loss=LogDistance(140, 40))
