"""The rules that act on measurements, and every baseline and the bound where a scenario `needs_gains`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, LogDistance, Scenario, Site, what_if
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.baselines.common.conflicts import conflict_prbs
from d2d_gym.baselines.common.observed import snapshot_from
from d2d_gym.baselines.common.offers import Margins, find_offers
from d2d_gym.baselines.cs import _weaker_hop_sinr
from d2d_gym.bound import memory_bytes, upper_bound
from d2d_gym.cli import main
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.evaluation import compare
from d2d_gym.network.params import build_model
from d2d_gym.scenario import PRESETS

URBAN = PRESETS["D2DUrban-v0"]
DENSE = URBAN.replace(n_users=24, n_steps=6, n_candidates=23, wrap_around=False, area=(100, 0, 350, 200))
DENSE = DENSE.replace(energy_budget=2)  # so few steps leave little to spend
FIXED = DENSE.replace(interference="fixed")
LIMITED = PRESETS["D2DUrban-v1"].replace(
    n_users=24, n_steps=6, n_candidates=23, wrap_around=False, area=DENSE.area, energy_budget=2
)


class Script:
    """Users on the x axis, a row for each step."""

    def __init__(self, *x_m):
        self.x_m = np.array([*x_m, x_m[-1]], float)

    def paths(self, rng, scenario):
        return np.stack([self.x_m, np.zeros_like(self.x_m)], axis=2)


def on_a_line(*x_m, **changes):
    sizes = {"n_users": len(x_m[0]), "n_steps": len(x_m), "traffic": [(1, 1e6, 0)], "energy_weight": 0}
    return Scenario(sites=[Site(0, 0)], area=(0, -1, 3000, 1), mobility=Script(*x_m), **sizes | changes)


def play(scenario, policy, seed=0, predict=False):
    env = D2DClusterEnv(scenario, "assignment")
    observation, infos = env.reset(seed=seed)[0], []
    policy.bind(env).reset()
    for _ in range(scenario.n_steps):
        action = policy.predict(observation)[0] if predict else policy.assign(env.snapshot())
        observation, reward, _, _, info = env.step(action)
        infos.append(info | {"reward": reward})
    return infos


def heads(scenario, name, **options):
    return [info["head"].tolist() for info in play(scenario, make_policy(name, **options))]


def rsrp_dbm(distance_m):
    return 46 - 10 * np.log10(50 * 12) - 128.1 - 37.6 * np.log10(distance_m / 1000)


THRESHOLDS = {
    "remote_dbm": rsrp_dbm(500),
    "relay_dbm": rsrp_dbm(480),
    "sidelink_dbm": -150,
    "hysteresis_db": 1,
    "lead_db": 0,
    "remote_sinr_db": 200,
    "relay_sinr_db": -200,
}


def test_rsrp_has_hysteresis_at_the_remote_threshold():
    """1 dB under the threshold is 532 m."""
    scenario = on_a_line(*([x, 440] for x in (520, 540, 520, 490, 520)))
    assert [head[0] for head in heads(scenario, "rsrp", **THRESHOLDS)] == [0, 1, 1, 0, 0]


def test_rsrp_takes_the_best_heard_relay_and_keeps_it_while_valid():
    """1 dB above the relay threshold is 451 m."""
    scenario = on_a_line([540, 445, 430], [540, 435, 450], [540, 425, 470], [540, 490, 470])
    assert [head[0] for head in heads(scenario, "rsrp", **THRESHOLDS)] == [1, 1, 1, 2]
    at_100_m = 18 - 10 * np.log10(25 * 12) - 148 + 40
    deaf = THRESHOLDS | {"sidelink_dbm": at_100_m, "hysteresis_db": 0}
    assert [head[0] for head in heads(scenario, "rsrp", **deaf)] == [1, 2, 2, 2]


def test_an_offer_is_worth_its_gain_less_the_margins():
    env = D2DClusterEnv(DENSE, "assignment")
    env.reset(seed=1)
    env.step(make_policy("ecore").assign(env.snapshot()))
    s = env.snapshot()
    pairs, m = s.pairs(-np.inf), Margins(0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 2.0, 3.0)
    i, j, (harm, relief) = pairs.member, pairs.head, s.side_effects(pairs)
    direct, kept = (s.rate_dl_bps * s.phi_dl + s.rate_ul_bps * s.phi_ul)[i], s.last_head[i] == j
    expected = pairs.gain - direct * (np.where(kept, 0.2, 0.1) + 0.3 * (s.serving_bs[i] != s.serving_bs[j]))
    expected -= 0.4 * (s.rate_dl_bps + s.rate_ul_bps)[i] * pairs.phi + 0.6 * 0.2 * ~kept
    expected -= 0.5 * s.rate_ul_bps[i] * (s.phi_ul[i] - s.phi_ul[j])
    expected -= np.where(kept, 0.8, 0.7) * harm * 2 * direct / (harm + 2 * direct + 1e-12)
    expected += 0.9 * relief * 3 * direct / (abs(relief) + 3 * direct + 1e-12)
    assert kept.any() and harm.any()
    assert_allclose(find_offers(s, m, every=True).prbs, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["margin", "priced"])
@pytest.mark.filterwarnings("ignore:d2d_path_loss makes links")
def test_a_link_is_changed_only_for_more_than_its_signalling(name):
    """A head at 780 m needs 0.04 PRBs less than one at 800 m, and a new link costs 0.4."""
    steps, far = (
        [[1800, 800, 2000], [1800, 800, 780]],
        {"d2d_path_loss": LogDistance(60, 20), "d2d_range_m": 3000},
    )
    for cost, last in ((0, 2), (2, 1)):
        assert [head[0] for head in heads(on_a_line(*steps, link_setup_prb_s=cost, **far), name)] == [1, last]


def test_margin_grants_the_largest_gain_first():
    env = D2DClusterEnv(FIXED.replace(energy_weight=0, link_setup_prb_s=0), "assignment")
    env.reset(seed=2)
    pairs, head = env.snapshot().pairs(), list(range(24))
    for _, i, j in sorted(zip(-pairs.gain, pairs.member, pairs.head, strict=True)):
        if head.count(i) == 1 and head[i] == i and head[j] == j:
            head[i] = j
    assert head != list(range(24))
    assert make_policy("margin").assign(env.snapshot()).tolist() == head


@pytest.mark.parametrize("name", ["margin", "margin:side_effects=false", "priced"])
def test_the_tuned_rules_beat_ceea_and_keep_most_users_in_budget(name):
    result = compare([name, "ceea"], [0], env="D2DUrban-v0", workers=1, progress=False)
    assert result.values(name)[0] > max(result.values("ceea")[0], 0) + 0.05
    assert result.values(name, "within_budget")[0] > 0.9


@pytest.mark.parametrize("scenario", [DENSE, FIXED, LIMITED], ids=["load", "fixed", "v1"])
@pytest.mark.parametrize("name", POLICIES)
def test_predict_plays_as_assign_does_or_refuses(name, scenario):
    if name in ("priced", "load") and scenario.phone_limits:  # they also take links that are measured to lose
        scenario = scenario.replace(gaining_candidates=False)
    expected = play(scenario, make_policy(name))
    assert sum(info["rejected"] for info in expected) == 0
    if name in ("cs", "rsrp", "search", "rollout") or (
        name in ("margin", "backlog", "planned") and scenario.interference == "load"
    ):
        with pytest.raises(InputError, match="an observation lacks.*assign"):
            play(scenario, make_policy(name), predict=True)
    elif name != "random":  # whose draws follow the episode seed
        found = play(scenario, make_policy(name), predict=True)
        assert_allclose(*([info["reward"] for info in infos] for infos in (found, expected)), atol=1e-4)
        assert any(info["members"] for info in found) == (name != "none")


def test_margin_without_conflicts_acts_on_observations():
    found, expected = (play(DENSE, make_policy("margin", conflict=0), predict=way) for way in (True, False))
    assert_array_equal(*([info["head"] for info in infos] for infos in (found, expected)))


def test_a_conflict_is_what_two_links_truly_cost_each_other():
    """The weaker the coupling, the closer a single round comes to the fixed point."""
    places = {"sites": [Site(0, 0), Site(1000, 0)], "interference": "load", "d2d_power_control": True}
    env = D2DClusterEnv(on_a_line([440, 420, 560, 580]).replace(d2d_target_snr_db=20, **places), "assignment")
    env.reset(seed=0)
    s = env.snapshot()
    offers = find_offers(s, Margins(), every=True)
    e, g = (np.flatnonzero((offers.member == i) & (offers.head == i + 1))[0] for i in (0, 2))
    both, left, right = (what_if(s, head)["prb_ul"] for head in ([1, 1, 3, 3], [1, 1, 2, 3], [0, 1, 3, 3]))
    estimate = conflict_prbs(s.params[0], s.user, s.cell, s.air.d2d_gain, offers, e, np.array([g]))
    assert estimate == pytest.approx(both - left - right, rel=0.02) and estimate > 1e-4


@pytest.mark.parametrize("scenario", [DENSE, LIMITED], ids=["v0", "v1"])
def test_an_observation_gives_the_measured_power_and_side_effects(scenario):
    env = D2DClusterEnv(scenario, "assignment")
    env.reset(seed=1)
    observation, true = env.step(make_policy("ecore").assign(env.snapshot()))[0], env.snapshot()
    seen, pairs = snapshot_from(observation, scenario, build_model(scenario)), true.pairs()
    assert_array_equal(seen.last_head, true.last_head)
    for read in ("pair_power", "side_effects"):
        for ours, theirs in zip(getattr(seen, read)(pairs), getattr(true, read)(pairs), strict=True):
            assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{"observation": "extended"}, {"channel": "uma"}, {"interference": "load"}, {"d2d_power_control": True}],
)
def test_an_unbound_predict_refuses(changes):
    observation = D2DClusterEnv(Scenario(**changes)).reset(seed=0)[0]
    with pytest.raises(InputError, match="pass the environment"):
        make_policy("ecore").predict(observation)


def test_predict_refuses_to_guess_the_last_links():
    with pytest.raises(InputError, match='observation="extended"'):
        play(Scenario(n_users=9, n_steps=2, link_setup_prb_s=1), make_policy("margin"), predict=True)


def test_the_ilp_has_the_most_measured_gain_and_without_coupling_the_most_true_saving():
    env = D2DClusterEnv(FIXED.replace(link_setup_prb_s=0), "assignment")
    env.reset(seed=3)
    s = env.snapshot()
    saving = {name: what_if(s, make_policy(name).assign(s))["prb_saving"] for name in POLICIES}
    assert saving["ilp"] == pytest.approx(max(saving.values())) and saving["ilp"] > 0


@pytest.mark.parametrize("link_model", ["shannon", "cqi"])
def test_cs_reads_the_true_sinr_of_a_d2d_link(link_model):
    """Power control gives a short link its target SNR, which lies above the cap of the link model."""
    scenario = on_a_line([400, 390], d2d_power_control=True, d2d_target_snr_db=28, d2d_over_uplink_db=40)
    env = D2DClusterEnv(scenario.replace(link_model=link_model, sinr_cap_db=20), "assignment")
    env.reset(seed=0)
    s = env.snapshot()
    assert s.sinr_dl.min() > 10**2.8
    assert_allclose(_weaker_hop_sinr(s, s.pairs(-np.inf)), [10**2.8] * 2, rtol=1e-4)


@pytest.mark.parametrize("changes", [{}, {"energy_weight": 0, "link_setup_prb_s": 0}, {"channel": "umi"}])
def test_the_bound_holds_with_sessions_link_costs_3gpp_channels_and_power_control(changes):
    scenario = FIXED.replace(session_s=10, session_gap_s=10, **changes)
    result = compare(
        ["ilp", "priced", "search"], range(3), scenario=scenario, bound=True, workers=1, progress=False
    )
    for label in result.policies:
        assert (result.values(label) <= result.values("bound")).all(), label
    share = result.summary["search"]["share_of_bound"].value
    assert share > (0.98 if scenario.energy_weight == 0 else 0.3)


def test_the_bound_is_refused_under_load_coupling(capsys):
    for ask in (lambda: upper_bound(URBAN, 0), lambda: memory_bytes(URBAN)):
        with pytest.raises(InputError, match='interference = "load"'):
            ask()
    assert main(["compare", "--env", "D2DUrban-v0", "--policies", "none", "--bound", "--workers", "1"]) == 2
    assert "do not add up" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "options"),
    [("margin", {"side_effects": 1}), ("margin", {"prize": 1}), ("rsrp", {"max_members": 0})],
)
def test_wrong_options_are_named(name, options):
    with pytest.raises(InputError, match=next(iter(options))):
        make_policy(name, **options)
