"""`search` against brute force, with `what_if` as the judge."""

import itertools

import numpy as np
import pytest
from oracle_cases import LIMITS_AND_SERVICE, LOW_HEAD_LIMITS, MIXED_TRAFFIC

from d2d_gym import InputError, what_if
from d2d_gym.baselines import make_policy
from d2d_gym.baselines.common import search_trials
from d2d_gym.baselines.common.local_search import heads_of
from d2d_gym.baselines.priced import curves_of, default_curve
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.scenario import PRESETS

EDGE = {"area": (190, 60, 310, 180), "speed_kmh": 10, "n_steps": 10}  # where three cells meet
URBAN = PRESETS["D2DUrban-v0"].replace(wrap_around=False, session_s=0, macro_prbs=15, **EDGE)
PAPER = PRESETS["D2DCluster-v0"].replace(**EDGE)


def fairness(snapshot, info):
    return info["prb_saving"] - 0.2 * info["power_w"].max()


TASKS = {
    "load coupling": URBAN.replace(energy_weight=0),
    "priced energy": URBAN,
    "throughput under load": URBAN.replace(
        energy_weight=0, saving_weight=0, throughput_weight=1, macro_prbs=6
    ),
    "fixed interference": URBAN.replace(interference="fixed"),
    "throughput": PAPER.replace(
        energy_weight=0, saving_weight=0, throughput_weight=1, macro_prbs=4, small_cells_per_macro=0
    ),
    "role changes": PAPER.replace(energy_weight=0, role_change_weight=0.1),
    "own reward": PAPER.replace(reward=fairness),
    "phone limits and service": URBAN.replace(phone_limits=True, service_weight=0.5),
    "head limits": PAPER.replace(max_prbs_head_dl=40, max_prbs_to_member=10),
}


def clusterings(n):
    for size in range(1, n + 1):
        for heads in itertools.combinations(range(n), size):
            yield from itertools.product(*([i] if i in heads else heads for i in range(n)))


def objective(snapshot):
    """The true reward, with the energy penalty replaced by the integral of each user's price."""
    marginal, surplus, width, _ = curves_of(snapshot, default_curve(snapshot.scenario))

    def cost(extra_w):
        return (marginal * width * np.logaddexp(0, (extra_w - surplus) / width)).sum()

    def value(head):
        info = what_if(snapshot, head)
        if snapshot.scenario.reward:
            return info["reward"]
        return info["reward"] - info["reward_energy"] - cost(info["power_w"] - snapshot.direct_power_w)

    return value


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.filterwarnings("ignore:link_setup_prb_s has no effect")
def test_it_is_within_two_percent_of_brute_force(task):
    gains = []
    for seed, n in enumerate([4, 5, 5, 5, 6, 6, 7]):
        env, policy = (
            D2DClusterEnv(TASKS[task].replace(n_users=n), "assignment"),
            make_policy("search", link_steps=1, guard=100),
        )
        env.reset(seed=seed)
        for _ in range(seed % 3):  # so that there are links and roles to keep
            env.step(policy.assign(env.snapshot()))
        value = objective(env.snapshot())
        none, best = value(np.arange(n)), max(map(value, clusterings(n)))
        assert value(policy.assign(env.snapshot())) - none >= 0.98 * (best - none) - 1e-9, seed
        gains.append(best - none)
    assert np.count_nonzero(np.array(gains) > 0.01) >= 3, gains


NETWORKS = {
    "paper": PAPER.replace(macro_prbs=15, small_cells_per_macro=0),
    "load": URBAN,
    "fixed": URBAN.replace(interference="fixed"),
}
FIELDS = LIMITS_AND_SERVICE | {
    "all": {"phone_limits": True, "service_weight": 5, "throughput_weight": 1, **LOW_HEAD_LIMITS}
}


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("network", NETWORKS)
def test_a_trial_is_worth_what_what_if_says(network, field, monkeypatch):
    scenario = NETWORKS[network].replace(n_users=16, traffic=MIXED_TRAFFIC, **FIELDS[field])
    env, rng, calls, try_moves = (
        D2DClusterEnv(scenario, "assignment"),
        np.random.default_rng(0),
        [],
        search_trials.try_moves,
    )
    monkeypatch.setattr(search_trials, "try_moves", lambda *given: calls.append(given) or try_moves(*given))
    env.reset(seed=1)
    for _ in range(2):  # the second step has links to keep
        snapshot = env.snapshot()
        found = make_policy("search", link_steps=1, guard=100, effort=0.01).assign(snapshot)
        (parts, task, state, *_), value, values = calls[-1], objective(snapshot), []
        for _ in range(12):
            direct = rng.random(16) < 0.6
            wanted = np.where(direct, np.arange(16), rng.choice(np.flatnonzero(direct), 16))
            search_trials.adopt(snapshot.params, state, wanted)
            values.append((search_trials.true_value(parts, task, state), value(heads_of(state))))
        ours, expected = np.transpose(values)
        assert np.ptp(expected) > 0.01
        np.testing.assert_allclose(ours - ours[0], expected - expected[0], rtol=1e-6, atol=1e-6)
        env.step(found)


def test_in_the_urban_network_it_saves_more_than_measurements_tell_and_changes_nothing():
    env = D2DClusterEnv(PRESETS["D2DUrban-v0"].replace(energy_weight=0), "assignment")
    env.reset(seed=0)
    for _ in range(3):
        snapshot = env.snapshot()
        before = [array.copy() for array in (snapshot.user, snapshot.cell, *snapshot.air)]
        head = make_policy("search").assign(snapshot)
        for old, new in zip(before, (snapshot.user, snapshot.cell, *snapshot.air), strict=True):
            np.testing.assert_array_equal(old, new)
        np.testing.assert_array_equal(head, make_policy("search").assign(snapshot))
        others = [what_if(snapshot, make_policy(n).assign(snapshot))["reward"] for n in ("margin", "ecore")]
        _, reward, _, _, info = env.step(head)
        assert reward > max(others) and info["rejected"] == 0


@pytest.mark.parametrize("changes", [{"n_users": 1}, {"traffic": [(1, 0, 0)]}, {"d2d_range_m": 1e-3}])
@pytest.mark.parametrize("task", ["priced energy", "throughput", "own reward"])
def test_with_nothing_to_gain_everyone_stays_direct(task, changes):
    env = D2DClusterEnv(TASKS[task].replace(**{"n_users": 5} | changes), "assignment")
    env.reset(seed=0)
    assert make_policy("search").assign(env.snapshot()).tolist() == list(range(env.scenario.n_users))


@pytest.mark.parametrize("options", [{"effort": 0}, {"link_steps": 0.5}, {"gaurd": 1}])
def test_wrong_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        make_policy("search", **options)


@pytest.mark.parametrize("env_id", ["D2DUrban-v1", "D2DCapacity-v0"])
def test_candidates_only_keeps_to_the_candidates(env_id):
    env = D2DClusterEnv(preset=env_id, action_mode="assignment", n_candidates=2)
    env.reset(seed=1_000_000)
    snapshot = env.snapshot()

    def links(**options):
        head = make_policy("search", **options).assign(snapshot)
        members = np.flatnonzero(head != np.arange(len(head)))
        return [head[i] in snapshot.candidates[i] for i in members]

    assert len(links(candidates_only=True)) > 3 and all(links(candidates_only=True))
    assert not all(links())
