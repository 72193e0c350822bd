"""Late and noisy reports, links that take time and standby power, and that the reports show nothing else."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle_cases import ComingAndGoing, Standing

from d2d_gym import Site, what_if
from d2d_gym.env.observation import column
from d2d_gym.env.parts import parts_of
from d2d_gym.env.transition import LOOK
from d2d_gym.jit import of_network

pytestmark = pytest.mark.filterwarnings("ignore:some users hear a site")

SITES = (Site(-200, 0), Site(200, 50), Site(0, 120, "small"))


def own_sites(position_m):
    sites_m = np.array([(site.x_m, site.y_m) for site in SITES])
    return -20 - 37 * np.log10(np.linalg.norm(position_m - sites_m[:, None], axis=2) + 30)


def own_phones(position_m):
    return -30 - 38 * np.log10(np.linalg.norm(position_m - position_m[:, None], axis=2) + 3)


OWN = {"sites": SITES, "area": (-150, -150, 150, 150), "site_gains": own_sites, "d2d_gains": own_phones}
NETWORKS = {
    "urban": ("D2DUrban-v1", {"site_distance_m": 200, "session_s": 10, "session_gap_s": 5}),
    "paper": ("D2DCluster-v0", {"observation": "extended"}),
    "own gains": ("D2DCluster-v0", OWN | {"interference": "load"}),
    "absent users": ("D2DUrban-v1", OWN | {"mobility": ComingAndGoing()}),
    "files": ("D2DFiles-v0", {"site_distance_m": 200, "files_per_s": 1, "file_mbyte": 1}),
}
STEADY = [name for name in NETWORKS if name != "files"]
ALL = {"report_delay_steps": 2, "report_noise_db": 3, "link_setup_steps": 2, "head_standby_w": 0.07}
NONE = dict.fromkeys(ALL, 0)
FIELDS = [{name: value} for name, value in ALL.items()] + [ALL]
N, STEPS = 40, 8
USERS = np.arange(N)


def options(network, fields):
    env_id, changes = NETWORKS[network]
    return (
        {"id": env_id, "n_users": N, "n_steps": STEPS, "action_mode": "assignment"} | changes | NONE | fields
    )


def make(network, fields, seed=1, **changes):
    env = gym.make(**options(network, fields) | changes).unwrapped
    env.reset(seed=seed)
    return env


def requests(env):
    """An assignment for each step: most users ask for one of their two nearest among ten heads, and seldom change."""
    rng, position_m = np.random.default_rng(0), np.nan_to_num(env.simulator.worlds.paths[0, 0])
    nearest = np.linalg.norm(position_m[:, None] - position_m[:10], axis=2).argsort(axis=1)
    choices, chosen = np.column_stack([nearest[:, :2], USERS]), rng.integers(3, size=N)
    for _ in range(env.scenario.n_steps):
        chosen = np.where(rng.random(N) < 0.25, rng.integers(3, size=N), chosen)
        yield np.where(USERS < 10, USERS, choices[USERS, chosen])


def gains_in(holder, n=N):
    return holder.site_gain[..., :n].copy(), holder.d2d_gain[..., :n].copy()


def arrays_in(value, path=""):
    """Every array in nested named tuples, by its path."""
    if isinstance(value, tuple):
        parts = zip(value._fields, value, strict=True)
        return {k: v for name, part in parts for k, v in arrays_in(part, f"{path}.{name}").items()}
    return {path: value} if isinstance(value, np.ndarray) else {}


def shown(snapshot):
    """Every array that a snapshot holds."""
    return {k: v for name, value in vars(snapshot).items() for k, v in arrays_in(value, name).items()}


def assert_same_arrays(ours, expected):
    assert ours.keys() == expected.keys()
    for path in ours:
        assert_array_equal(ours[path], expected[path], err_msg=path)


@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.parametrize("network", NETWORKS)
def test_reports_are_the_truth_of_so_many_steps_ago(network, delay):
    env, truths = make(network, {"report_delay_steps": delay}), []
    for t, asked in enumerate(requests(env)):
        truths.append(of_network(env.simulator.worlds.truth, 0, copy=True))
        then, snapshot = truths[max(t - delay, 0)], env.snapshot()
        assert_equal(gains_in(snapshot.radio), gains_in(then.gains))
        assert_equal(gains_in(env.snapshot(truth=True).radio), gains_in(truths[-1].gains))
        for row in ("position_m", "present", "serving", "gain", "ul_power_w"):
            assert_array_equal(getattr(snapshot.users, row), getattr(then.users, row), err_msg=row)
        env.step(asked)
    assert not np.array_equal(then.gains.site_gain, truths[-1].gains.site_gain)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("network", ["urban", "paper", "own gains", "files"])
def test_each_reported_gain_has_a_gaussian_error_of_its_own(network, delay):
    n, sigma_db = 70, 3
    fields = {"report_noise_db": sigma_db, "report_delay_steps": delay}
    env, truths, of_sites, of_phones = make(network, fields, n_users=n, n_steps=60), [], [], []
    pairs = np.tril_indices(n, -1)
    for t in range(60):
        truths.append(gains_in(of_network(env.simulator.worlds.truth.gains, 0), n))
        snapshot, (true_sites, true_phones) = env.snapshot(), truths[max(t - delay, 0)]
        sites, phones = gains_in(snapshot.radio, n)
        assert_array_equal(phones, phones.T)
        assert not phones.diagonal().any()
        assert_array_equal(snapshot.users.gain, sites[snapshot.serving_bs, np.arange(n)])
        of_sites.append(10 * np.log10(sites / true_sites) / sigma_db)
        of_phones.append(10 * np.log10(phones[pairs] / true_phones[pairs]) / sigma_db)
        env.step(np.arange(n))

    of_sites, of_phones = np.array(of_sites, float), np.array(of_phones, float)
    for z in (of_sites, of_phones):
        tolerance = 4 / math.sqrt(z.size)
        assert [z.mean(), z.std()] == pytest.approx([0, 1], abs=tolerance)
        for x in (-3, -2, -1, -0.3, 0.3, 1, 2, 3):
            share = (1 + math.erf(x / math.sqrt(2))) / 2
            assert (z < x).mean() == pytest.approx(share, abs=tolerance * math.sqrt(share * (1 - share)))
        for axis in range(z.ndim):  # between steps, and between links
            for lag in (1, 2):
                assert abs((z * np.roll(z, lag, axis)).mean()) < tolerance
        assert z.std(axis=0).min() > 0.5  # so every link has one
        assert len(np.unique(z[0].round(4))) > 0.9 * z[0].size
    assert abs(np.corrcoef(of_sites[:, 0, :-1].ravel(), of_phones[:, -(n - 1) :].ravel())[0, 1]) < 0.07


def test_the_errors_differ_between_seeds():
    still = {"mobility": Standing(np.linspace((-100, -50), (100, 50), N))}
    one, other = (make("own gains", {"report_noise_db": 2}, seed, **still) for seed in (1, 2))
    assert_equal(*(gains_in(env.simulator.worlds.truth.gains) for env in (one, other)))
    assert (gains_in(one.snapshot().radio)[0] != gains_in(other.snapshot().radio)[0]).all()


@pytest.mark.parametrize("fields", [*FIELDS[:2], FIELDS[0] | FIELDS[1]], ids=str)
@pytest.mark.parametrize("network", NETWORKS)
def test_late_and_noisy_reports_leave_the_truth_as_it_was(network, fields):
    env, exact = make(network, fields), make(network, {})
    for asked in requests(env):
        assert_equal(*(gains_in(e.simulator.worlds.truth.gains) for e in (env, exact)))
        (_, reward, *_, info), (_, same_reward, *_, same_info) = env.step(asked), exact.step(asked)
        assert_equal((reward, info), (same_reward, same_info))
    assert info["members"] > 1


@pytest.mark.parametrize("network", STEADY)
def test_exact_reports_show_what_the_network_without_delays_shows(network):
    env, plain = make(network, {"head_standby_w": 1e-300}), make(network, {})
    assert env.scenario.has_delays and not plain.scenario.has_delays
    assert_equal(env.reset(seed=1)[0], plain.reset(seed=1)[0])
    for asked in requests(env):
        ours, expected = env.step(asked)[0], plain.step(asked)[0]
        for observation in (ours, expected):
            observation["users"][:, column("users", "phi_dl_trend")] = 0  # It compares reports with reports.
        assert_equal(ours, expected)


@pytest.mark.parametrize("fields", [*FIELDS[2:], {"link_setup_steps": 1}], ids=str)
@pytest.mark.parametrize("network", STEADY)
def test_set_up_and_standby_by_hand(network, fields):
    """The network without delays is given only the links that are up."""
    env, plain, last, held = make(network, fields), make(network, {}), USERS, np.zeros(N, int)
    s, links_up, links_waiting = env.scenario, 0, 0
    for asked in requests(env):
        info = env.step(asked)[4]
        head, member = info["head"], info["head"] != USERS
        held, last = np.where(head == last, held, 0), head
        up = member & (held >= s.link_setup_steps)
        held, links_up, links_waiting = (
            (held + 1) * member,
            links_up + up.sum(),
            links_waiting + (member & ~up).sum(),
        )
        expected, is_head = plain.step(np.where(up, head, USERS))[4], np.isin(USERS, head[member])

        assert expected["rejected"] == 0
        for name in (
            "cell_prb_dl",
            "cell_prb_ul",
            "served_dl_bps",
            "served_ul_bps",
            "air_time",
            "radiated_w",
        ):
            assert_array_equal(info[name], expected[name], err_msg=name)
        assert_allclose(info["power_w"], expected["power_w"] + s.head_standby_w * is_head, rtol=1e-12)
        assert (info["clusters"], info["members"]) == (is_head.sum(), member.sum())
        assert info["prb_signalling"] == pytest.approx((held == 1).sum() * s.link_setup_prb_s / s.step_s)
        assert_array_equal(env.snapshot().role, is_head + 2 * member)
        assert_array_equal(env.snapshot().link_age, held)
    assert links_up > 0 and (links_waiting > 0) == (s.link_setup_steps > 0)


@pytest.mark.parametrize("fields", FIELDS, ids=str)
@pytest.mark.parametrize("network", STEADY)
def test_shares_add_up_and_the_true_snapshot_predicts_the_step(network, fields):
    weights = {"throughput_weight": 1, "role_change_weight": 0.2, "service_weight": 1, "link_setup_prb_s": 1}
    env = make(network, fields, **weights)
    for asked in requests(env):
        predicted = what_if(env.snapshot(truth=True), asked, "assignment")
        observation, reward, *_, info = env.step(asked)
        assert observation in env.observation_space
        assert info["reward_share"].sum() == pytest.approx(reward)
        assert info["saving_share"].sum() == pytest.approx(info["reward_saving"])
        for name, value in (info | {"reward": reward}).items():
            assert_allclose(predicted[name], value, rtol=1e-9, atol=1e-12, err_msg=name)


def test_what_if_serves_the_files_that_wait_and_no_new_ones():
    env, ended = make("files", ALL), 0
    for t, asked in enumerate(requests(env)):
        predicted, calm = what_if(env.snapshot(truth=True), asked, "assignment"), copy.deepcopy(env)
        arrived_s, count = calm.simulator.worlds.truth.files.arrivals
        count -= (arrived_s > t).sum(axis=2)
        info = calm.step(asked)[4]
        for name in ("head", "files", "waited_s", "power_w", "served_dl_bps", "served_ul_bps"):
            assert_equal(predicted[name], info[name], err_msg=name)
        ended += len(info["files"])
        env.step(asked)
    assert ended > 20


class Parting:
    """Two users stand 10 m apart, until user 0 is 250 m away from step 2 on."""

    def paths(self, rng, scenario):
        paths = Standing([(-100, 0), (-110, 0)]).paths(rng, scenario)
        paths[2:, 0] = 140, 0
        return paths


@pytest.mark.parametrize("env_id", ["D2DUrban-v1", "D2DFiles-v0"])
def test_a_request_for_a_link_that_has_become_unusable_leaves_the_user_direct(env_id):
    late = NONE | {"report_delay_steps": 1, "head_standby_w": 0.05}
    env = gym.make(env_id, action_mode="assignment", n_users=2, mobility=Parting(), **OWN, **late).unwrapped
    env.reset(seed=1)
    for _ in range(2):
        observation, *_, info = env.step(np.array([1, 1]))
        assert info["head"].tolist() == [1, 1]
    assert observation["action_mask"][0, 1] and what_if(env.snapshot(), [1, 1], "assignment")["rejected"] == 0
    observation, *_, info = env.step(np.array([1, 1]))
    assert (info["head"].tolist(), info["rejected"], info["clusters"]) == ([0, 1], 1, 0)
    assert not observation["action_mask"][0, 1] and not env.snapshot().link_age.any()


def change_the_future(worlds, t):
    """Other paths from step t on, other traffic after it, and other sessions and files from its start."""
    rng, files = np.random.default_rng(5), worlds.truth.files
    worlds.paths[0, t:] = worlds.paths[0, t:, ::-1].copy()
    worlds.offered[0, t + 1 :] *= 2
    if files is not None:
        files.streams[:] += np.uint64(1)
        files.sessions.active[:] = 1 - files.sessions.active
        files.sessions.change_s[:] = t + rng.exponential(1, N)
        files.sessions.next_file_s[:] = np.where(files.sessions.active, t + rng.exponential(0.2, N), np.inf)


@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
@pytest.mark.parametrize("fields", [{"report_delay_steps": 1}, ALL], ids=str)
@pytest.mark.parametrize("network", NETWORKS)
def test_nothing_leaks_of_the_coming_step(network, fields, action_mode):
    env = make(network, fields, action_mode=action_mode)
    for t, asked in enumerate(requests(env), 1):
        action, other = asked if action_mode == "assignment" else USERS % 2, copy.deepcopy(env)
        change_the_future(other.simulator.worlds, t)
        assert_equal(env.step(action), other.step(action))
        assert_array_equal(env.action_masks(), other.action_masks())
        assert_same_arrays(shown(env.snapshot()), shown(other.snapshot()))

        ours, theirs = env.simulator.worlds.truth, other.simulator.worlds.truth
        assert not np.array_equal(ours.gains.site_gain, theirs.gains.site_gain)
        if network == "files":
            assert not np.array_equal(ours.files.arrivals.n_files, theirs.files.arrivals.n_files)
            assert (ours.files.in_session != theirs.files.in_session).all()


def observed_anew(env):
    """Measure and observe the truth as it stands."""
    simulator, worlds = env.simulator, env.simulator.worlds
    episode, *state = of_network(worlds.batch, 0)
    parts_of(env.scenario).measure(worlds.model, episode, 0, *state)
    return simulator._advance(np.array([LOOK]), np.zeros((1, N), np.int64))[0]


@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
@pytest.mark.parametrize("network", NETWORKS)
def test_nothing_leaks_at_a_reset(network, action_mode):
    """The reports may show the channel of step 0, but no later position, no session and no file."""
    env, other = (make(network, ALL, action_mode=action_mode) for _ in range(2))
    worlds = other.simulator.worlds
    worlds.paths[0, 1:] += 7
    worlds.offered[0, 1:] *= 2
    if network == "files":
        worlds.truth.files.arrivals.n_files[:] = 1
        worlds.truth.files.arrivals.arrived_s[:] = 0.5
        worlds.truth.files.in_session[:] = 1 - worlds.truth.files.in_session
        worlds.truth.files.twin_waited_s[:] += 1
    for row in ("rate_bps", "direct_power_w", "direct_served_bps", "velocity_mps"):
        getattr(worlds.truth.users, row)[:] += 1
    worlds.truth.cells.direct_load[:] += 1
    worlds.truth.cells.direct_used[:] += 1
    worlds.history.cells.load[:] += 1  # They begin as the true loads of the first step.
    worlds.history.cells.direct_load[:] += 1
    worlds.history.activity.phones.array[:] += 1
    worlds.history.activity.cells.array[:] += 1
    assert_equal(observed_anew(other), env.simulator.reset({0: 1}))
    assert_same_arrays(shown(other.snapshot()), shown(env.snapshot()))


def test_the_true_snapshot_shows_the_sessions_but_not_the_files_to_come():
    env = make("files", ALL)
    for t, asked in enumerate(requests(env), 1):
        other = copy.deepcopy(env)
        other.simulator.worlds.truth.files.streams[:] += np.uint64(1)
        env.step(asked), other.step(asked)
        snapshot = env.snapshot(truth=True)
        assert_same_arrays(shown(snapshot), shown(other.snapshot(truth=True)))
        assert snapshot.files.waiting.arrived_s.max() < t
        assert snapshot.in_session.any() and env.snapshot().in_session is None


@pytest.mark.parametrize("network", NETWORKS)
def test_a_pickle_goes_on_identically_and_a_reset_forgets_the_last_episode(network):
    env = make(network, ALL)
    actions = list(requests(env))
    for asked in actions[:3]:
        env.step(asked)
    restored = pickle.loads(pickle.dumps(env))
    for asked in actions[3:]:
        assert_equal(restored.step(asked), env.step(asked))
    fresh = gym.make(**options(network, ALL)).unwrapped
    assert_equal(env.reset(seed=2), fresh.reset(seed=2))
    assert_same_arrays(shown(env.snapshot()), shown(fresh.snapshot()))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("network", ["urban", "absent users", "files"])
def test_a_batch_equals_single_environments_across_autoreset(network, mode):
    given = options(network, ALL) | {"n_steps": 5, "num_envs": 3, "action_mode": "candidates"}
    given["gaining_candidates"] = False
    ours = gym.make_vec(**given, autoreset_mode=mode)
    sync = gym.make_vec(**given, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    assert_equal(ours.reset(seed=5)[0], sync.reset(seed=5)[0])
    members = 0
    for _ in range(13):
        (*step, infos), (*expected, same_infos) = (
            envs.step(np.tile(USERS % 2, (3, 1))) for envs in (ours, sync)
        )
        assert_equal(step, expected)
        infos, same_infos = (each.get("final_info", each) for each in (infos, same_infos))
        for name, value in same_infos.items():
            assert_equal(list(infos[name]), list(value), err_msg=name)
        members += np.sum(same_infos.get("members", 0))
    assert members > 20
