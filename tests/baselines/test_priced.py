"""`priced`: its search against brute force on the oracle, and its standing against CEEa."""

import itertools

import numpy as np
import pytest
from oracle_cases import DEGENERATE, make, network_of, play

from d2d_gym import compare
from d2d_gym.baselines import make_policy
from d2d_gym.baselines.common.local_search import MARGINAL, REACH, SURPLUS, WIDTH
from d2d_gym.baselines.priced import PriceCurve, price_curves
from d2d_gym.errors import InputError

CROWDED = {"area": (150, -40, 260, 60), "n_steps": 30}


def cost(network, curves, head):
    """The share of PRBs still needed plus priced energy; infinite if a head goes beyond its reach."""
    direct = network.users
    extra_w = network.power_w(head) - network.power_w(direct)
    if (extra_w > curves[REACH])[network.roles(head) == 1].any():
        return np.inf
    energy = curves[MARGINAL] * curves[WIDTH] * np.logaddexp(0, (extra_w - curves[SURPLUS]) / curves[WIDTH])
    return np.sum(network.prbs_needed(head)) / np.sum(network.prbs_needed(direct)) + energy.sum()


def decisions(seeds, n_users):
    """(network, curves, head) at some steps of each episode."""
    for seed in seeds:
        env, policy = make(seed, n_users=n_users, **CROWDED), make_policy("priced")
        for step in range(CROWDED["n_steps"]):
            snapshot = env.snapshot()
            head = policy.assign(snapshot)
            if step % 14 == 1:
                yield (
                    network_of(env),
                    price_curves(snapshot.model.params, snapshot.user, step, PriceCurve()),
                    head,
                )
            env.step(head)


def test_no_single_move_lowers_the_priced_cost():
    members = 0
    for network, curves, head in decisions(range(3), 10):
        members += np.sum(head != network.users)
        for i, j in itertools.product(network.users, repeat=2):
            moved = np.where(network.users == i, j, head)
            if network.is_valid(moved):
                assert cost(network, curves, moved) >= cost(network, curves, head) - 1e-9
    assert members >= 5


def test_the_search_comes_close_to_brute_force():
    found = best = 0.0
    for network, curves, head in decisions(range(12), 5):
        heads = filter(network.is_valid, map(np.array, itertools.product(range(5), repeat=5)))
        nothing = cost(network, curves, network.users)
        found += nothing - cost(network, curves, head)
        best += nothing - min(cost(network, curves, other) for other in heads)
    assert 0 < 0.97 * best <= found <= best + 1e-9


def test_it_outscores_ceea_and_keeps_users_in_budget():
    result = compare(["ceea", "priced"], range(12), workers=1, progress=False)
    assert result.values("priced").mean() >= 1.55 * result.values("ceea").mean() > 0
    assert result.values("priced", "within_budget").mean() >= 0.985


def test_with_free_energy_it_nearly_matches_the_ilp():
    ours, optimum = (
        sum(reward for *_, reward, _ in play(make(3, energy_weight=0, n_steps=20), make_policy(name)))
        for name in ("priced", "ilp")
    )
    assert 0.98 * optimum <= ours <= optimum + 1e-9


@pytest.mark.parametrize("changes", DEGENERATE.values(), ids=DEGENERATE)
def test_odd_networks_give_finite_results(changes):
    for *_, reward, info in play(make(n_steps=3, **changes), make_policy("priced")):
        assert np.isfinite(reward) and info["rejected"] == 0


@pytest.mark.parametrize(("options", "cause"), [({"gaurd": 0}, "guard"), ({"width": "wide"}, "width")])
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        make_policy("priced", **options)
