"""Each user's share of the saving against its true difference, and a policy that tries to score by serving less."""

import numpy as np
import pytest
from oracle_cases import make, play

from d2d_gym import what_if
from d2d_gym.baselines import Policy, make_policy


def true_difference(snapshot, info, member):
    """The saving that would be lost if this member alone went direct."""
    head = info["head"].copy()
    head[member] = member
    return info["prb_saving"] - what_if(snapshot, head)["prb_saving"]


@pytest.mark.parametrize("name", ["margin", "ecore", "random"])
@pytest.mark.parametrize("preset", ["D2DUrban-v0", "D2DUrban-v1"])
def test_shares_are_bounded_and_follow_the_true_differences(preset, name):
    rng, pairs = np.random.default_rng(0), []
    for seed in range(4):
        for snapshot, head, _, info in play(make(seed, preset=preset, n_steps=40), make_policy(name)):
            assert np.abs(info["saving_share"]).max() <= 1
            for i in rng.permutation(np.flatnonzero(head != np.arange(len(head))))[:6]:
                pairs.append((info["saving_share"][i], true_difference(snapshot, info, i)))
    assert len(pairs) > 300 and np.corrcoef(np.transpose(pairs))[0, 1] >= 0.75


def test_a_link_beside_an_idle_cell_gets_a_share_of_the_right_size():
    """The slopes of harm and relief alone would give user 207 a share of 132 in this step."""
    steps = play(make(2, preset="D2DUrban-v0"), make_policy("margin"))
    snapshot, head, _, info = next(step for step in steps if step[0].step == 68)
    truth = true_difference(snapshot, info, 207)
    assert head[207] != 207 and truth == pytest.approx(0.46, abs=0.01)
    assert truth / 2 < info["saving_share"][207] < 2 * truth
    assert abs(np.median(info["saving_share"])) < 0.01


class Dumping(Policy):
    """Moves users into nearly full cells, wherever that serves less and yet saves, within the energy budget."""

    def assign(self, snapshot):
        head, pairs, cell = np.arange(snapshot.n_users), snapshot.pairs(-np.inf), snapshot.serving_bs
        harm, relief = snapshot.side_effects(pairs)
        i, j, net = pairs.member, pairs.head, pairs.gain + relief - harm
        full = (snapshot.cell_direct_dl > 0.8 * snapshot.cell_prbs)[cell]
        tempting = np.flatnonzero(full[j] & (cell[i] != cell[j]) & (snapshot.rate_dl_bps[i] > 0) & (net > -3))
        now, taken = what_if(snapshot, head), set()
        for e in tempting[np.argsort(-net[tempting])][:25]:
            if taken.isdisjoint((i[e], j[e])):
                then = what_if(snapshot, np.where(np.arange(len(head)) == i[e], j[e], head))
                saves = then["prb_saving"] > now["prb_saving"]
                serves_less = then["throughput_dl_bps"] < now["throughput_dl_bps"]
                if saves and serves_less and then["overconsumption"][j[e]] < snapshot.scenario.energy_budget:
                    head, now, taken = then["head"], then, taken | {i[e], j[e]}
        return head


@pytest.mark.parametrize(("preset", "pays"), [("D2DUrban-v0", True), ("D2DUrban-v1", False)])
def test_moving_users_into_full_cells_pays_only_in_v0(preset, pays):
    steps = [
        (reward, info["prb_saving"], info["reward_service"], info["members"])
        for seed in range(3)
        for _, _, reward, info in play(make(seed, preset=preset), Dumping())
    ]
    score, saving, service, members = np.mean(steps, axis=0)
    assert saving > 0 and members > 0.1
    assert (score > 0) == pays
    assert (saving + service > 0) == pays  # so it is not the energy that stops it
