"""The observation's conflicts against a literal model, and their sums in the rows of `PerUser`."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from d2d_gym import InputError
from d2d_gym.baselines.common.conflicts import exposure_prbs
from d2d_gym.baselines.common.offers import Margins, find_offers
from d2d_gym.env.observation import candidate_index, conflict_choices, feature
from d2d_gym.network import state as S
from d2d_gym.wrappers import PerUser, row_names, user_rows

K1 = 9  # choices of a user


def after_some_steps(**changes):
    env = gym.make("D2DUrban-v1", n_steps=4, **changes).unwrapped
    observation, _ = env.reset(seed=3)
    for step in range(3):
        asks = (np.arange(210) + step) % 2 * (candidate_index(observation)[:, 0] >= 0)
        observation = env.step(asks)[0]
    return observation, env.snapshot()


def literal_conflicts(observation, snapshot):
    """{(victim, source): (extra PRBs, interference over signal)} for every pair, by docs/reference/urban.md."""
    gain, cell, up_w = snapshot.air.d2d_gain[:, :210].astype(float), snapshot.serving_bs, snapshot.ul_power_w
    down_bps, up_bps, heads = snapshot.rate_dl_bps, snapshot.rate_ul_bps, candidate_index(observation)
    last_w, last_cell = snapshot.air.activity[[S.EMISSION, S.LINK_CELL], :210].astype(float)
    noise_w, full_w = 10 ** ((-174 + 9 - 30) / 10) * 180e3, 10 ** (18 / 10 - 3) / 25

    def power_w(sender, receiver):
        return min(full_w, 10 * up_w[sender], 1000 * noise_w / gain[sender, receiver])

    def prbs(sender, receiver, k, bps, added_w=0.0):
        others = (last_cell != k) & (np.arange(210) != sender)
        sinr = (
            power_w(sender, receiver)
            * gain[sender, receiver]
            / (noise_w + last_w[others] @ gain[receiver, others] + added_w)
        )
        return bps / (0.55 * 180e3 * np.log2(1 + np.clip(sinr, 0.1, 10**2.5)))

    def uplink_w(j, bps):
        return up_w[j] * min(bps * snapshot.phi_ul[j], 25) / 50

    links = {i * K1 + k + 1: (i, heads[i, k]) for i, k in np.argwhere(heads >= 0) if down_bps[i] + up_bps[i]}
    sources = {}
    for name, (i, j) in links.items():
        down, up = prbs(j, i, cell[j], down_bps[i]), prbs(i, j, cell[j], up_bps[i])
        per_prb = 1 / (50 * max(1, (down + up) / 25))
        sources[name] = (
            i,
            j,
            per_prb * up * power_w(i, j),
            per_prb * down * power_w(j, i) + uplink_w(j, up_bps[i]),
        )
    for u in np.flatnonzero(up_bps):
        now_w, before_w = uplink_w(u, up_bps[u]), last_w[u] * (last_cell[u] == cell[u])
        if now_w >= 2 * before_w:
            sources[u * K1] = u, u, 0.0, now_w - before_w
    found = {}
    for victim, (i, j) in links.items():
        for source, (m, h, member_w, head_w) in sources.items():
            if cell[h] != cell[j] and m not in (i, j) and h != i:
                extra = ratio = 0
                for sender, receiver, bps in ((j, i, down_bps[i]), (i, j, up_bps[i])):
                    added_w = member_w * gain[m, receiver] + head_w * gain[h, receiver]
                    extra += prbs(sender, receiver, cell[j], bps, added_w) - prbs(
                        sender, receiver, cell[j], bps
                    )
                    ratio = max(ratio, added_w / (power_w(sender, receiver) * gain[i, j]))
                found[victim, source] = extra, ratio
    return found


def listed(observation):
    victim, source = conflict_choices(observation)
    values = np.stack([feature(observation, "conflicts", name) for name in ("extra_prbs", "interference")], 1)
    return {(v, s): value for v, s, value in zip(victim, source, values, strict=True) if v >= 0}


def test_conflicts_are_those_of_the_literal_model():
    observation, snapshot = after_some_steps()
    ours, literal = listed(observation), literal_conflicts(observation, snapshot)
    assert {key for key, value in literal.items() if value[0] > 0.051} <= ours.keys()
    assert all(literal[key][0] > 0.049 for key in ours)
    assert_allclose(list(ours.values()), [literal[key] for key in ours], rtol=0.01)
    kinds = [source % K1 == 0 for _, source in ours]
    assert sum(kinds) > 5 and len(kinds) - sum(kinds) > 20


def test_a_list_that_is_too_short_keeps_the_largest():
    dense = {"site_distance_m": 200, "macro_power_dbm": 10}
    short, whole = (listed(after_some_steps(conflicts_per_user=rows, **dense)[0]) for rows in (1, 100))
    assert len(whole) > 210 >= len(short)
    least = next(x for x in 0.05 * 2.0 ** np.arange(20) if sum(v[0] > x for v in whole.values()) <= 210)
    assert short.keys() == {key for key, value in whole.items() if value[0] > least}


def test_a_row_holds_the_sums_of_its_links_conflicts():
    observation, snapshot = after_some_steps()
    expected = np.zeros((210, K1, 4))
    for (victim, source), (prbs, _) in listed(observation).items():
        kind = 2 if source % K1 else int(snapshot.role[source // K1] == 2)
        expected[(*divmod(victim, K1), kind)] += prbs
        expected[(*divmod(source, K1), 3)] += prbs
    names, rows = row_names(snapshot.scenario, 4), user_rows(observation)
    for kind, name in enumerate(("from_direct", "from_members", "from_links", "to_links")):
        for k in (1, 4):
            sums = expected[:, k, kind]
            assert_allclose(rows[:, names.index(f"candidate_{k}.{name}_prbs")], sums / (2 + sums), atol=1e-5)
    assert expected[:, 1].any(axis=0).all()


def test_a_batch_has_the_rows_of_its_networks():
    rows = PerUser(gym.make_vec("D2DUrban-v1", 2)).reset(seed=5)[0].reshape(2, 210, -1)
    for b in range(2):
        assert_allclose(rows[b], user_rows(gym.make("D2DUrban-v1").reset(seed=5 + b)[0]))


def test_the_field_works_alone_and_changes_nothing_else():
    plain, more = (gym.make("D2DCluster-v0", conflicts_per_user=rows).reset(seed=0)[0] for rows in (0, 3))
    assert more["conflicts"].shape == (180, 4) and not more["conflicts"].any()  # fixed interference has none
    assert all((more[key] == plain[key]).all() for key in plain)
    with pytest.raises(InputError, match="conflicts_per_user"):
        feature(plain, "conflicts", "extra_prbs")
    observation = gym.make("D2DUrban-v0", conflicts_per_user=2).reset(seed=0)[0]
    user, choice = np.divmod([victim for victim, _ in listed(observation)], K1)
    assert len(user) and (feature(observation, "candidates", "gain_prbs")[user, choice - 1] > 0).all()


def test_margin_weighs_the_exposure_that_the_observation_lists():
    """`margin` sums the interference first and has no cap on the SINR, so compare links with one source under it."""
    observation, snapshot = after_some_steps()
    offers, heads = find_offers(snapshot, Margins()), candidate_index(observation)
    ours = exposure_prbs(snapshot.params, snapshot.user, snapshot.cell, snapshot.air, offers, 1.0)
    by_link = dict(zip(zip(offers.member, offers.head, strict=True), ours, strict=True))
    worst = {}
    for (victim, source), (prbs, _) in listed(observation).items():
        if source % K1 == 0:
            worst.setdefault((victim // K1, heads[victim // K1, victim % K1 - 1]), []).append(prbs)
    large = {link: each[0] for link, each in worst.items() if len(each) == 1 and each[0] > 0.5}
    assert large
    assert_allclose([by_link[link] for link in large], list(large.values()), rtol=0.3)
