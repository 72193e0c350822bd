"""The rule `load`, against a plain greedy rule with the same prices."""

import numpy as np
import pytest

from d2d_gym import InputError, Scenario
from d2d_gym.baselines import load, make_policy
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.scenario import PRESETS

CAPACITY = PRESETS["D2DCapacity-v0"]


def start(scenario, seed):
    env = D2DClusterEnv(scenario, "assignment")
    env.reset(seed=seed)
    return env


def loads(s, head):
    """(2, cells): eqs. (4) and (5)."""
    prbs = np.zeros((2, len(s.cell_prbs)))
    for i, j in enumerate(head):
        d2d = (s.rate_dl_bps[i] + s.rate_ul_bps[i]) * s.phi_d2d[i, j] if i != j else 0
        prbs[:, s.serving_bs[j]] += s.rate_dl_bps[i] * s.phi_dl[j], s.rate_ul_bps[i] * s.phi_ul[j] + d2d
    return prbs


def joined(head, i, j):
    return np.where(np.arange(len(head)) == i, j, head)


def worth_of_open_links(s, head, exponent, cap):
    now = loads(s, head)
    price = np.minimum(now / s.cell_prbs, cap) ** exponent
    return {
        (i, j): (price * (now - loads(s, joined(head, i, j)))).sum()
        for i, j in zip(*np.nonzero(np.isfinite(s.phi_d2d)), strict=True)
        if head[i] == i and head[j] == j and np.sum(head == i) == 1
    }


@pytest.mark.parametrize("seed", range(3))
def test_it_grants_the_best_link_first(monkeypatch, seed):
    monkeypatch.setattr(load, "_NEAR_BEST", 1 - 1e-12)
    s = start(CAPACITY.replace(n_users=24, macro_prbs=20, small_prbs=5), seed).snapshot()
    head = np.arange(24)
    while (worth := worth_of_open_links(s, head, 2, 1.5)) and max(worth.values()) > 0:
        head = joined(head, *max(worth, key=worth.get))
    assert (head != np.arange(24)).sum() > 3
    assert np.array_equal(make_policy("load", exponent=2, cap=1.5).assign(s), head)


def test_it_stops_only_when_no_link_is_worth_anything():
    s = start(CAPACITY.replace(n_users=50), 4).snapshot()
    head = make_policy("load").assign(s)
    assert np.array_equal(head[head], head)
    assert max(worth_of_open_links(s, head, 3, 1.4).values()) <= 1e-12


def test_without_prices_it_takes_only_links_that_save_prbs():
    s = start(Scenario(), 1).snapshot()
    head = make_policy("load", exponent=0).assign(s)
    members, direct = np.flatnonzero(head != np.arange(60)), np.arange(60)
    assert len(members) > 5
    assert all(loads(s, joined(direct, i, head[i])).sum() < s.prb_direct for i in members)


def test_it_serves_far_more_than_calb():
    reward = {}
    for name in ("load", "calb"):
        env = start(CAPACITY, 1_000_000)
        reward[name] = env.step(make_policy(name).assign(env.snapshot()))[1]
    assert reward["load"] > 1.3 * reward["calb"] > 0


@pytest.mark.parametrize("option", [{"exponent": -1}, {"cap": 0}, {"cap": "high"}])
def test_a_wrong_option_is_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        make_policy("load", **option)
