"""The rules for file traffic: `backlog`, `rollout` and the filter of `rsrp`."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle_cases import Standing

from d2d_gym import InputError, Site
from d2d_gym.baselines import make_policy

EXACT = {"report_delay_steps": 0, "report_noise_db": 0}
# Every option of `backlog` that the cases by hand rest on.
WEIGHTS = {"memory": 0.5, "smoothing": 0, "idle": 0, "queue": 0.3, "exponent": 1, "crowding": 0, "d2d": 1}
WEIGHTS |= {"new_margin": 0.2, "kept_margin": 0, "credit": 0.7, "level": -0.5, "width": 0.25}
WEIGHTS |= {"least_width_j": 0.2, "member_credit": 0.5, "sharing": 0.5}


def make(seed=1, **changes):
    env = gym.make("D2DFiles-v0", action_mode="assignment", **changes).unwrapped
    env.reset(seed=seed)
    return env


def by_hand(site_db, d2d_db=-90.0, **changes):
    """One cell whose users have these gains, and between whom there are those."""
    n = len(site_db)
    return make(
        sites=(Site(0, 0),),
        n_users=n,
        mobility=Standing([(900 - 20 * i, 0) for i in range(n)]),
        site_gains=lambda position_m: np.array([site_db], float),
        d2d_gains=lambda position_m: np.broadcast_to(d2d_db, (n, n)),
        **EXACT | changes,
    )


def showing(env, step=0, queued=(), arrived=()):
    """The environment's snapshot, as if it were that step and these users had a file that waits or has just come."""
    snapshot = env.snapshot()
    snapshot.step = step
    snapshot.files.backlog.queued_dl_bits[list(queued)] = 4e6
    snapshot.files.backlog.arrived_dl_bits[list(arrived)] = 4e6
    return snapshot


def backlog(snapshot, **weights):
    return make_policy("backlog", **WEIGHTS | weights).assign(snapshot).tolist()


def test_backlog_relays_a_weak_user_with_files_through_the_fastest_head():
    env = by_hand([-143, -134, -115])
    assert backlog(showing(env, queued=[0], arrived=[0])) == [2, 1, 2]
    assert backlog(showing(env, queued=[2], arrived=[2])) == [0, 1, 2]
    assert backlog(showing(env)) == [0, 1, 2]


def test_backlog_judges_a_head_by_the_slower_hop():
    d2d_db = np.full((3, 3), -90.0)
    d2d_db[0, 2] = d2d_db[2, 0] = -117
    assert backlog(showing(by_hand([-143, -125, -115], d2d_db), queued=[0], arrived=[0])) == [1, 1, 2]


def test_backlog_asks_a_margin_of_a_new_link_and_not_of_a_kept_one():
    env = by_hand([-140, -138], energy_weight=0)  # through user 1, a file takes about a quarter less time
    assert backlog(showing(env, queued=[0]), new_margin=0.1) == [1, 1]
    assert backlog(showing(env, queued=[0]), new_margin=0.5) == [0, 1]
    env.step(np.array([1, 1]))
    assert backlog(showing(env, 1, queued=[0]), new_margin=0.5) == [1, 1]


def test_backlog_spares_a_head_that_is_over_its_budget():
    snapshot = showing(by_hand([-137, -126, -115]), queued=[0], arrived=[0])
    assert backlog(snapshot) == [2, 1, 2]
    snapshot.users.energy_j[2] = 100
    assert backlog(snapshot) == [1, 1, 2]


@pytest.mark.parametrize("memory", [0, 0.5])
def test_backlog_remembers_a_users_files_for_a_while(memory):
    env, rule = by_hand([-143, -115]), make_policy("backlog", **WEIGHTS | {"memory": memory})
    linked = [rule.assign(showing(env, t, arrived=[0] * (t == 1)))[0] == 1 for t in range(30)]
    assert linked[:3] == [False, True, memory > 0] and not linked[-1]
    rule.assign(showing(env, 1, arrived=[0]))
    assert rule.assign(showing(env, 0)).tolist() == [0, 1]  # A new episode begins without it.


def test_backlog_saves_waiting_time_from_the_reports():
    env, rule = make(1_000_000, n_steps=100), make_policy("backlog")
    assert np.mean([env.step(rule.assign(env.snapshot()))[1] for _ in range(100)]) > 0.1


def test_rollout_refuses_a_snapshot_of_reports():
    with pytest.raises(InputError, match=r"snapshot\(truth=True\)"):
        make_policy("rollout").assign(make(n_users=20).snapshot())


def rollout(**options):
    return make_policy("rollout", horizon=2, samples=2, tries=2, least_s=0.01, **WEIGHTS, **options)


def test_rollout_knows_neither_the_files_to_come_nor_the_seed():
    env, rule, members = make(), rollout(), 0
    head = np.arange(210)
    for _ in range(6):
        other, same_rule = copy.deepcopy(env), copy.deepcopy(rule)
        other.simulator.worlds.truth.files.streams[:] += np.uint64(1)
        other.simulator.worlds.seeds[:] = 77
        env.step(head), other.step(head)
        ours, theirs = (e.simulator.worlds.truth.files.arrivals.n_files for e in (env, other))
        assert (ours != theirs).any() and other.snapshot().episode_seed == 77
        head = rule.assign(env.snapshot(truth=True))
        assert_array_equal(same_rule.assign(other.snapshot(truth=True)), head)
        members += (head != np.arange(210)).sum()
    assert members > 10


@pytest.mark.parametrize("candidates_only", [False, True])
def test_rollout_asks_only_for_valid_links_and_can_keep_to_the_candidates(candidates_only):
    env, rule, offered = make(n_candidates=1), rollout(candidates_only=candidates_only), []
    for _ in range(10):
        head = rule.assign(env.snapshot(truth=True))
        offered += (env.snapshot().candidates[:, 0] == head)[head != np.arange(210)].tolist()
        assert env.step(head)[4]["rejected"] == 0
    assert len(offered) > 10 and all(offered) == candidates_only


@pytest.mark.parametrize(("filter_k", "step_s"), [(0, 1), (4, 0.2), (8, 0.2), (12, 1), (16, 0.4)])
@pytest.mark.parametrize("falling", ["cellular", "sidelink"])
def test_the_layer_3_filter_of_rsrp_by_hand(falling, filter_k, step_s):
    """A gain falls by 20 dB after step 0, and the rule acts once its filtered value has fallen by 17."""
    before, after = (
        by_hand([-120 - fall_db, -100] if falling == "cellular" else [-140, -100], d2d_db, step_s=step_s)
        for fall_db, d2d_db in ((0, -80.0), (20, -100.0 if falling == "sidelink" else -80.0))
    )
    site_dbm, phone_dbm = 46 - 10 * np.log10(50 * 12), 18 - 10 * np.log10(50 * 12)  # on one subcarrier
    thresholds = {"remote_dbm": site_dbm - 137, "relay_dbm": -200, "sidelink_dbm": phone_dbm - 97}
    always = {"remote_sinr_db": 200, "relay_sinr_db": -200, "lead_db": 0, "credit": 1, "reserve": -1}
    rule = make_policy("rsrp", **thresholds, **always, hysteresis_db=0, max_members=1, filter_k=filter_k)

    fallen_db, weight, expected = 0.0, 2 ** (-filter_k / 4), [False]
    for _ in range(19):
        for _ in range(round(step_s / 0.2)):
            fallen_db = (1 - weight) * fallen_db + weight * 20
        expected.append(fallen_db > 17)
    linked = [rule.assign(showing(after if t else before, t, queued=[0]))[0] == 1 for t in range(20)]
    assert expected[-1] and linked == [fallen == (falling == "cellular") for fallen in expected]
