"""The paper's four lemmas and three use cases, measured by stepping the simulator."""

import itertools

import numpy as np
import pytest
from oracle_cases import MIXED_TRAFFIC, hand_built, make, network_of
from oracle_policies import more_dl, more_ul

from d2d_gym.baselines import make_policy

INTERFERED = [(0, 0), (500, 0, "macro", False)]
# In a conflict, user 0 would rather join 1 than 3, and 1 would like to join 2.
ONE_PAIR, TWO_PAIRS = [(0, 1)], [(0, 3), (1, 2)]


def within_50_m(distance_m):
    return np.where(distance_m < 50, 80, 200)


def measure(env, clusters=()):
    """The `info` of the first step of seed 0 when the (member, head) pairs are clustered."""
    head = np.arange(env.scenario.n_users)
    for i, j in clusters:
        head[i] = j
    env.reset(seed=0)
    info = env.step(head)[-1]
    env.reset(seed=0)
    assert info["rejected"] == 0
    return info


def chosen(env, name, **options):
    head = make_policy(name, **options).assign(env.snapshot())
    return [(i, j) for i, j in enumerate(head.tolist()) if i != j]


def saved(info):
    return info["prb_direct"] - info["prb_dl"] - info["prb_ul"]


def free(env, info):
    """The free PRBs of cell 0: downlink, uplink."""
    return env.scenario.macro_prbs - np.array([info["cell_prb_dl"][0], info["cell_prb_ul"][0]])


def test_lemma_1_joining_saves_prbs_exactly_when_its_condition_holds():
    env = make(n_steps=1)
    s, outcomes = env.snapshot(), set()
    for i, j in zip(*np.nonzero(np.isfinite(s.phi_d2d)), strict=True):
        alpha = s.rate_ul_bps[i] / s.rate_dl_bps[i]
        down, up = s.phi_dl[i] - s.phi_dl[j] - s.phi_d2d[j, i], s.phi_ul[i] - s.phi_ul[j] - s.phi_d2d[i, j]
        assert saved(measure(env, [(i, j)])) == pytest.approx(
            s.rate_dl_bps[i] * (down + alpha * up), abs=1e-9
        )
        outcomes.add((down + alpha * up > 0, s.serving_bs[i] == s.serving_bs[j]))
    assert len(outcomes) == 4  # gains and losses, within a cell and across two


def test_lemma_2_gains_add_up_over_members():
    env = make(n_users=140, n_steps=1, traffic=MIXED_TRAFFIC)
    clusters, gain = chosen(env, "random"), network_of(env).gains()
    assert len({j for _, j in clusters}) < len(clusters)
    assert saved(measure(env, clusters)) == pytest.approx(sum(gain[pair] for pair in clusters))


def test_lemma_2_a_user_joins_its_only_possible_head():
    env = hand_built([(330, 0), (300, 0)], sites=INTERFERED)
    assert np.argwhere(network_of(env).gains() > 0).tolist() == [[0, 1]]
    assert chosen(env, "ecore") == [(0, 1)]


@pytest.mark.parametrize(("user_2_m", "expected"), [((280, -30), ONE_PAIR), ((255, -25), TWO_PAIRS)])
def test_lemma_2_a_conflict_goes_the_way_that_saves_more(user_2_m, expected):
    # User 1 reaches Algorithm 1's conflict step because its first choice, 4, wants a head too.
    positions_m = [(325, 0), (295, 0), user_2_m, (312, 48), (247, 0), (205, 0)]
    env = hand_built(positions_m, sites=INTERFERED, d2d_path_loss=within_50_m)
    gain = network_of(env).gains()
    assert np.argwhere(gain > 0).tolist() == [[0, 1], [0, 3], [1, 2], [1, 4], [2, 4], [4, 5]]
    assert (gain[0, 1] > gain[1, 2] + gain[0, 3]) == (expected == ONE_PAIR)
    assert max([ONE_PAIR, TWO_PAIRS], key=lambda clusters: saved(measure(env, clusters))) == expected
    assert chosen(env, "ecore") == [*expected, (4, 5)]


def test_lemma_3_a_cluster_that_wastes_prbs_can_still_add_capacity():
    held = set()
    for gap_m, ul_bps in itertools.product((10, 30, 50, 70), (0, 20e3, 100e3)):
        env = hand_built([(1000 + gap_m, 0), (1000, 0)], ul_bps=ul_bps)
        net, before, after = network_of(env), free(env, measure(env)), free(env, measure(env, [(0, 1)]))
        delta_dl, delta_ul = more_dl(net, 0, 1), more_ul(net, 0, 1)
        assert before - after == pytest.approx([delta_dl, delta_ul])
        assert delta_dl < 0 < delta_dl + delta_ul
        holds = delta_ul <= delta_dl + before[1] - before[0]
        assert after.min() > before.min() or not holds
        held.add((holds, after.min() > before.min()))
    assert held >= {(True, True), (False, False)}


@pytest.mark.parametrize(("user_2_m", "expected"), [((1015, -45), ONE_PAIR), ((990, -35), TWO_PAIRS)])
def test_lemma_4_calb_takes_one_pair_or_two_whichever_frees_more_downlink(user_2_m, expected):
    env = hand_built([(1060, 0), (1020, 0), user_2_m, (1042, 46)], d2d_path_loss=within_50_m)
    net = network_of(env)
    assert more_dl(net, 0, 1) < min(more_dl(net, 0, 3), more_dl(net, 1, 2)) and chosen(env, "ecore") == []
    assert min([ONE_PAIR, TWO_PAIRS], key=lambda clusters: measure(env, clusters)["prb_dl"]) == expected
    assert chosen(env, "calb", n_d_min=1, n_u_min=0) == expected


def test_use_case_a_head_serves_a_user_in_a_coverage_gap():
    env = hand_built([(345, 0), (300, 0)], sites=INTERFERED, dl_bps=64e3)
    assert env.snapshot().covered_dl.tolist() == [False, True]
    assert measure(env)["served_dl_bps"].tolist() == [0, 64e3]
    assert measure(env, chosen(env, "ecore"))["served_dl_bps"].tolist() == [64e3, 64e3]


def test_use_case_a_well_placed_head_raises_spectral_efficiency():
    env = hand_built([(290, 15), (255, 0), (290, -15)], sites=INTERFERED, dl_bps=200e3)
    assert chosen(env, "ecore") == [(0, 1), (2, 1)]
    before, after = measure(env), measure(env, chosen(env, "ecore"))
    assert after["throughput_dl_bps"] == before["throughput_dl_bps"] == 600e3
    assert after["prb_dl"] < before["prb_dl"] and after["prb_ul"] > before["prb_ul"] and saved(after) > 0


def test_use_case_a_head_in_another_cell_takes_load_off_a_full_one():
    crowd = [(-200, y_m) for y_m in np.linspace(-1, 1, 42)]
    env = hand_built([(245, 0), (280, 0), *crowd], sites=[(0, 0), (500, 0)])
    assert env.snapshot().serving_bs[:3].tolist() == [0, 1, 0]
    assert (chosen(env, "ecore"), chosen(env, "core")) == ([(0, 1)], [])
    before, after = measure(env), measure(env, [(0, 1)])
    assert before["cell_prb_dl"][0] > 50 > after["cell_prb_dl"].max()
    assert before["throughput_dl_bps"] < after["throughput_dl_bps"] == 44 * 700e3
    # The relayed traffic, D2D hop included, counts against the head's cell alone.
    assert after["cell_prb_dl"][1] == pytest.approx(2 * before["cell_prb_dl"][1])
    assert after["cell_prb_ul"][0] == 0 < after["cell_prb_ul"][1]
