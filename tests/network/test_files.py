"""File traffic against a plain oracle, against queueing theory, and by hand."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import phi, watts
from oracle_cases import HIGH_HEAD_LIMITS, LOW_HEAD_LIMITS, ComingAndGoing, Standing
from oracle_files import FileEpisode, Radio, arrivals_since

from d2d_gym import InputError, Site
from d2d_gym.env.observation import candidate_index, feature

pytestmark = pytest.mark.filterwarnings("ignore:some users hear a site")

SITES = (
    Site(-220, 0),
    Site(220, 0, azimuth_deg=250),
    Site(0, 260),
    Site(-60, -90, "small"),
    Site(90, -60, "small"),
    Site(0, -700, serves=False),
)
SMALL = {"sites": SITES, "area": (-130, -130, 130, 130), "n_users": 14, "n_steps": 12, "speed_kmh": 10}
SMALL |= {"files_per_s": 0.4, "upload_share": 0.3, "session_s": 4, "session_gap_s": 4}
OVERLOAD = {"files_per_s": 1, "file_mbyte": 3, "file_drop_s": 2.5}
RELAYED = ("relayed download", "relayed upload")
# The changes to SMALL, and what must come into play besides relayed flows.
CASES = {
    "default": ({}, ()),
    "no set-up": ({"link_setup_steps": 0, "path_switch_s": 0.3}, ()),
    "long set-up": ({"link_setup_steps": 2, "head_standby_w": 0.2}, ()),
    "uploads": ({"upload_share": 3, "files_per_s": 0.15}, ()),
    "overload": (OVERLOAD, ("dropped",)),
    "drops within a step": ({"file_drop_s": 0.3}, ("dropped",)),
    "outage": ({"outage_db": 12, "file_drop_s": 0.8}, ("outage", "dropped")),
    "low limits": ({"max_prbs_dl": 15, "max_prbs_ul": 20, **LOW_HEAD_LIMITS}, ()),
    "high head limits": (
        {"max_prbs_dl": 15, "max_prbs_ul": 10, "p0_dbm": -50, "d2d_power_control": False, **HIGH_HEAD_LIMITS},
        (),
    ),
    "half duplex": ({"duplex": "half", "upload_share": 1}, ()),
    "cqi, odd steps": ({"link_model": "cqi", "step_s": 0.7}, ()),
    "absent users": (
        {"mobility": ComingAndGoing(), "n_users": 24, "link_setup_steps": 0, "file_drop_s": 2},
        (),
    ),
    "wrapped grid": (
        {"sites": (), "area": "auto", "site_distance_m": 100, "n_users": 24, "upload_share": 1},
        (),
    ),
}


def make(seed=1, action_mode="assignment", **changes):
    env = gym.make("D2DFiles-v0", action_mode=action_mode, **changes).unwrapped
    env.reset(seed=seed)
    return env


def flapping(env, rng):
    """Assignments that mostly keep the last request, and otherwise ask for any of a few heads, or for none."""
    n = env.scenario.n_users
    asked = np.arange(n)
    for t in range(env.scenario.n_steps):
        anew = np.where(rng.random(n) < 0.75, rng.integers(n // 3, size=n), np.arange(n))
        anew[: n // 3] = np.where(rng.random(n // 3) < 0.15, anew[: n // 3], np.arange(n // 3))
        asked = np.where(rng.random(n) < (0.25 if t else 1), anew, asked)
        yield asked


@pytest.mark.parametrize("case", CASES)
def test_the_oracle_gives_the_same_files_energy_and_score(case):
    changes, expected_rules = CASES[case]
    env = make(**SMALL | changes)
    oracle, rewards = FileEpisode(env), []
    for asked in flapping(env, np.random.default_rng(0)):
        expected, score = oracle.step(asked)
        observation, reward, _, _, info = env.step(asked)
        rewards.append(reward)

        assert (np.diff(info["files"]["ended_s"]) >= 0).all()
        files = np.sort(np.asarray(info["files"]), order="arrived_s")
        same = sorted(expected.pop("files"), key=lambda file: file.arrived_s)
        for name in ("user", "uplink", "dropped", "arrived_s"):
            assert_array_equal(files[name], [getattr(file, name) for file in same], err_msg=name)
        assert_allclose(files["ended_s"], [file.ended_s for file in same], rtol=0, atol=1e-8)
        assert_allclose(files["bits"], [file.bits for file in same], rtol=1e-8)
        assert_allclose(feature(observation, "cells", "busy_share"), expected["busy_share"], atol=1e-6)
        expected["busy_share"] = expected["busy_share"].mean()
        for name, value in expected.items():
            assert_allclose(info[name], value, rtol=1e-8, atol=1e-8, err_msg=name)
        assert_array_equal(env.snapshot().link_age, oracle.age)
        assert np.mean(rewards) == pytest.approx(score, abs=1e-8)
        assert info["reward_share"].sum() == pytest.approx(reward, abs=1e-10)
        assert observation in env.observation_space
    assert all(oracle.own.seen[rule] > 2 for rule in (*RELAYED, *expected_rules)), oracle.own.seen


@pytest.mark.parametrize("case", CASES)
def test_bits_are_conserved_and_no_phone_or_cell_exceeds_its_limits(case):
    env = make(2, **SMALL | CASES[case][0] | {"n_steps": 40})
    s, size = env.scenario, 8e6 * env.scenario.file_mbyte
    arrived, served, lost = np.zeros((3, 2, s.n_users))
    for asked in flapping(env, np.random.default_rng(1)):
        info, snapshot = env.step(asked)[4], env.snapshot()
        files = info["files"]
        arrived += snapshot.arrived_dl_bits, snapshot.arrived_ul_bits
        served += s.step_s * np.array([info["served_dl_bps"], info["served_ul_bps"]])
        np.add.at(lost, (files["uplink"].astype(int), files["user"]), size - files["bits"])
        assert_allclose(
            served + lost + (snapshot.queued_dl_bits, snapshot.queued_ul_bits), arrived, atol=1e-3
        )
        assert_array_equal(files["bits"] < size, files["dropped"])
        assert (files["ended_s"] - files["arrived_s"] <= s.file_drop_s + 1e-9).all()
        assert info["air_time"].max() <= 1 + 1e-9
        assert info["radiated_w"].max() <= watts(max(s.ue_power_dbm, s.d2d_power_dbm)) * (1 + 1e-9)
        assert (np.maximum(info["cell_prb_dl"], info["cell_prb_ul"]) <= snapshot.cell_prbs + 1e-9).all()
    assert served.sum(axis=1).all()


def one_cell(n_users):
    """Users who stand in a row, at 120 to 1,200 m from one site."""
    row = Standing([(x, 0) for x in np.linspace(120, 1200, n_users)])
    return {"sites": (Site(0, 0),), "channel": "paper", "carrier_ghz": 2, "mobility": row, "n_users": n_users}


@pytest.mark.parametrize(("load", "n_steps"), [(0.2, 20), (0.5, 50), (0.7, 150)])
def test_one_cell_is_a_processor_sharing_queue(load, n_steps):
    """Size over mean time is C (1 − ρ), with C the harmonic mean of the users' rates when they are alone."""
    cell = one_cell(200) | {"step_s": 300, "session_s": 0, "upload_share": 0, "file_drop_s": 1000}
    env = make(**cell)
    s, radio = env.scenario, Radio(env.scenario, env.simulator.worlds)
    peak_bps = s.macro_prbs / phi(s, radio.site_w[0] * radio.h[-1, :-1] / radio.phone_noise_w)
    capacity_bps, size = 1 / np.mean(1 / peak_bps), 8e6 * s.file_mbyte
    assert peak_bps.max() > 1.5 * peak_bps.min()

    env = make(**cell, files_per_s=load * capacity_bps / size / s.n_users, n_steps=n_steps)
    infos = [env.step(np.arange(s.n_users))[4] for _ in range(n_steps)]
    files = np.concatenate([np.asarray(info["files"]) for info in infos])
    assert not files["dropped"].any()
    assert np.mean([info["busy_share"] for info in infos]) == pytest.approx(load, rel=0.02)
    throughput_bps = size / np.mean(files["ended_s"] - files["arrived_s"])
    assert throughput_bps == pytest.approx(capacity_bps * (1 - load), rel=0.03)


def arrivals_of(env, actions):
    """Each file's user, direction and time, and (steps, N) who was in a session as each step began."""
    worlds, counts = env.simulator.worlds, np.zeros(2 * env.scenario.n_users, int)
    arrivals, in_session = [], []
    for action in actions:
        arrivals += arrivals_since(worlds, counts)
        counts = worlds.truth.files.arrivals.n_files[0].copy()
        in_session.append(worlds.truth.files.in_session[0] > 0)
        env.step(action)
    return np.array(arrivals), np.array(in_session)


def test_arrivals_have_the_stated_statistics():
    n, steps = 100, 1500
    env = make(**one_cell(n), n_steps=steps, file_mbyte=0.01, session_s=10, session_gap_s=30)
    arrivals, in_session = arrivals_of(env, [np.arange(n)] * steps)
    user, uplink, time_s = arrivals.T
    assert (uplink == 0).sum() / (n * steps) == pytest.approx(0.2, rel=0.05)
    assert uplink.sum() / (uplink == 0).sum() == pytest.approx(0.1, rel=0.06)
    assert_allclose(np.histogram(time_s % 1, 5, (0, 1))[0] / len(time_s), 0.2, rtol=0.04)

    # A two-state Markov chain, which is in its steady state from the start.
    before, after, mixed = in_session[:-1], in_session[1:], 1 - np.exp(-1 / 10 - 1 / 30)
    assert in_session.mean() == pytest.approx(0.25, rel=0.05)
    assert in_session[0].mean() == pytest.approx(0.25, abs=0.12)
    assert (~after[before]).mean() == pytest.approx(0.75 * mixed, rel=0.06)
    assert after[~before].mean() == pytest.approx(0.25 * mixed, rel=0.06)

    counts = np.zeros((steps, n))
    np.add.at(counts, (time_s.astype(int), user.astype(int)), 1)
    inside, outside = counts[:-1][before & after], counts[:-1][~before & ~after]
    assert [inside.mean(), inside.var()] == pytest.approx([0.2 * 1.1 / 0.25] * 2, rel=0.03)  # Poisson
    assert outside.mean() < 0.002
    assert np.abs(np.corrcoef(counts.T) - np.eye(n)).max() < 0.3


def test_the_seed_fixes_the_arrivals_whatever_the_actions():
    direct, linked, other = (make(seed, **SMALL | OVERLOAD) for seed in (1, 1, 2))
    nobody = [np.arange(SMALL["n_users"])] * SMALL["n_steps"]
    expected = arrivals_of(direct, nobody)
    np.testing.assert_equal(arrivals_of(linked, flapping(linked, np.random.default_rng(0))), expected)
    assert (
        len(expected[0]) > 100 and not np.isin(arrivals_of(other, nobody)[0][:, 2], expected[0][:, 2]).any()
    )


def test_an_absent_user_gets_no_files():
    env = make(**SMALL, mobility=ComingAndGoing())
    user, _, time_s = arrivals_of(env, [np.arange(14)] * 12)[0].T
    assert (
        len(user) > 20
        and np.isfinite(env.simulator.worlds.paths[0, time_s.astype(int), user.astype(int)]).all()
    )


@pytest.mark.parametrize("changes", [{}, SMALL | OVERLOAD, SMALL | {"files_per_s": 0}], ids=range(3))
def test_no_clustering_scores_exactly_0(changes):
    env = make(action_mode="candidates", **changes)
    for _ in range(12):
        _, reward, _, _, info = env.step(np.zeros(env.scenario.n_users, int))
        assert reward == 0 and not info["reward_share"].any()
        assert_array_equal(info["waited_s"], info["direct_waited_s"])


def test_shares_add_up_under_every_weight():
    weights = {"saving_weight": 0.5, "throughput_weight": 1, "role_change_weight": 0.3, "waiting_weight": 2}
    env = make(**SMALL, **weights, link_setup_prb_s=1)
    for asked in flapping(env, np.random.default_rng(0)):
        _, reward, _, _, info = env.step(asked)
        terms = [value for key, value in info.items() if key.startswith("reward_") and key != "reward_share"]
        assert [info["reward_share"].sum(), sum(terms)] == pytest.approx([reward] * 2)


def test_each_user_is_paid_the_waiting_that_it_saved_and_pays_for_its_energy():
    env = make(**SMALL)
    infos = [env.step(asked)[4] for asked in flapping(env, np.random.default_rng(0))]
    share, waited_s, direct_s = (
        np.mean([info[key] for info in infos], axis=0)
        for key in ("reward_share", "waited_s", "direct_waited_s")
    )
    charge = 5 * np.maximum(infos[-1]["overconsumption"] - 0.2, 0) / len(share)
    assert charge.any()
    assert_allclose(share, (direct_s - waited_s) / direct_s.sum() - charge, atol=1e-12)


def arrays_in(value):
    if isinstance(value, tuple):
        return [array for part in value for array in arrays_in(part)]
    return [] if value is None else [value]


def test_the_state_does_not_grow_in_overload():
    env = make(**SMALL | OVERLOAD | {"n_steps": 300, "session_s": 0})
    worlds, ended = env.simulator.worlds, []
    before = [(array.ctypes.data, array.shape) for array in arrays_in(worlds.batch)]
    for asked in flapping(env, np.random.default_rng(0)):
        ended.append(np.asarray(env.step(asked)[4]["files"]))
    assert [(array.ctypes.data, array.shape) for array in arrays_in(worlds.batch)] == before
    files = np.concatenate(ended)
    assert files["dropped"].mean() > 0.5 and env.scenario.queue_capacity < 50
    assert len(files) == pytest.approx(300 * 14 * 1.3, rel=0.05)  # so none was turned away for want of room


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"report_delay_steps": 101}, "100"),
        ({"report_delay_steps": -1}, "at least 0"),
        ({"report_delay_steps": 0.5}, "report_delay_steps"),
        ({"link_setup_steps": 101}, "100"),
        ({"report_noise_db": 31}, "30"),
        ({"report_noise_db": np.nan}, "report_noise_db"),
        ({"head_standby_w": -0.1}, "at least 0"),
        ({"file_mbyte": 0}, "0.0001"),
        ({"files_per_s": 1001}, "1,?000"),
        ({"upload_share": 11}, "10"),
        ({"file_drop_s": 0}, "0.01"),
        ({"path_switch_s": 1.5}, "step_s"),
        ({"files_per_s": 1000, "file_drop_s": 100}, "16,777,216"),
        ({"session_s": 1e-6}, "16,777,216"),
        ({"session_s": 1e-4, "session_gap_s": 1e-4}, "step_s / 100"),
        ({"n_users": 8000, "report_delay_steps": 100}, "8 GiB.*report_delay_steps"),
        ({"interference": "fixed"}, "load"),
        ({"phone_limits": False}, "phone_limits"),
        ({"observation": "basic"}, "extended"),
        ({"service_weight": 1}, "service_weight"),
    ],
    ids=str,
)
def test_what_is_out_of_range_is_refused_at_once_with_its_limit(changes, limit):
    with pytest.raises(InputError, match=limit):
        gym.make("D2DFiles-v0", **changes)


@pytest.mark.parametrize("action_mode", ["candidates", "assignment", "scores"])
@pytest.mark.parametrize(
    "changes", [{}, {"files_per_s": 3, "indoor_share": 0.5, "report_noise_db": 30}], ids=str
)
def test_the_observation_stays_in_its_space(action_mode, changes):
    env = make(action_mode=action_mode, n_users=80, **changes)
    env.action_space.seed(0)
    assert env.reset(seed=3)[0] in env.observation_space
    for _ in range(12):
        assert env.step(env.action_space.sample())[0] in env.observation_space


@pytest.mark.parametrize("case", ["default", "overload", "low limits", "drops within a step"])
def test_the_file_columns_by_hand(case):
    env = make(**SMALL | CASES[case][0])
    s, oracle, size, users = env.scenario, FileEpisode(env), 8e6 * env.scenario.file_mbyte, np.arange(14)
    links = 0
    for t, asked in enumerate(flapping(env, np.random.default_rng(0)), 1):
        busy_share = oracle.step(asked)[0]["busy_share"]
        observation, snapshot = env.step(asked)[0], env.snapshot()
        queued, arrived, oldest_s = np.zeros((2, 14)), np.zeros((2, 14)), np.zeros(14)
        for file in oracle.own.files:
            arrived[int(file.uplink), file.user] += size * (file.arrived_s >= t - 1)
            if file.ended_s is None:
                queued[int(file.uplink), file.user] += size - file.bits
                oldest_s[file.user] = max(oldest_s[file.user], (t - file.arrived_s) * (not file.uplink))
        cell, prbs = snapshot.serving_bs, snapshot.cell_prbs[snapshot.serving_bs]
        file_s = size * snapshot.phi_dl / np.minimum(prbs, s.max_prbs_dl)
        of_users = {
            "queued_dl_bits": queued[0],
            "queued_ul_bits": queued[1],
            "arrived_dl_bits": arrived[0],
            "arrived_ul_bits": arrived[1],
            "oldest_dl_s": oldest_s,
            "file_s": file_s,
            "link_age": oracle.age,
            "cell_busy_share": busy_share[cell],
            "rate_dl_bps": queued[0] + size * s.files_per_s,
            "rate_ul_bps": queued[1] + size * s.files_per_s * s.upload_share,
        }
        for name, value in of_users.items():
            assert_allclose(feature(observation, "users", name), value, rtol=1e-4, atol=1e-6, err_msg=name)

        heads = candidate_index(observation)
        i, slot = np.nonzero(heads >= 0)
        j, links = heads[i, slot], links + len(i)
        of_candidates = {
            "head_queued_bits": queued.sum(axis=0)[j],
            "head_cell_busy_share": busy_share[cell[j]],
            "head_was_head": np.isin(j, oracle.head[oracle.head != users]),
            "head_was_member": oracle.head[j] != j,
        }
        for name, value in of_candidates.items():
            shown = feature(observation, "candidates", name)
            assert_allclose(shown[i, slot], value, rtol=1e-4, atol=1e-6, err_msg=name)
            assert not shown[heads < 0].any()
        assert (slot[oracle.head[i] == j] == 0).all()
    assert links > 50


@pytest.mark.parametrize("limits", [{}, {"max_prbs_dl": 15, **LOW_HEAD_LIMITS}, {"max_prbs_dl": 15}], ids=str)
def test_the_times_shown_are_those_that_a_lone_file_takes(limits):
    """User 0 is far from the site, and user 1 is nearer. So few files come that most have the cell to themselves."""
    exact = {"report_delay_steps": 0, "report_noise_db": 0, "link_setup_steps": 0, "path_switch_s": 0}
    gains = {
        "site_gains": lambda position_m: np.array([[-142.0, -125.0]]),
        "d2d_gains": lambda position_m: np.full((2, 2), -105.0),
    }
    cell = one_cell(2) | {"mobility": Standing([(900, 0), (850, 0)]), "session_s": 0, "upload_share": 0}
    times_s = []
    for head in (0, 1):
        env = make(**cell, **exact, **gains, **limits, files_per_s=0.01, step_s=2000, file_drop_s=100)
        observation = env.reset(seed=1)[0]
        files = env.step(np.array([head, 1]))[4]["files"]
        times_s.append(np.median((files["ended_s"] - files["arrived_s"])[files["user"] == 0]))
    assert feature(observation, "users", "file_s")[0] == pytest.approx(times_s[0], rel=1e-4)
    saved_s = feature(observation, "candidates", "file_saved_s")[0, 0]
    assert saved_s == pytest.approx(times_s[0] - times_s[1], rel=1e-4)


def test_candidates_are_the_heads_that_speed_up_a_download_the_fastest_first():
    env = make()
    for _ in range(5):
        observation = env.step(np.arange(210))[0]
    listed, saved_s = candidate_index(observation) >= 0, feature(observation, "candidates", "file_saved_s")
    assert listed[:, 1].sum() > 20 and (saved_s[listed] > 0).all()
    assert (np.diff(saved_s) <= 1e-5 * saved_s[:, :1]).all()


def test_what_arrived_is_counted_also_when_files_are_dropped_at_once():
    env = make(**one_cell(3), session_s=0, files_per_s=500, file_drop_s=0.01)
    count, before = env.simulator.worlds.truth.files.arrivals.n_files[0, :3], 0
    assert env.scenario.queue_capacity < 2 * 500  # too few for the last step's files beside the coming one's
    for _ in range(3):
        drawn = count.copy()
        env.step(np.arange(3))
        assert_array_equal(env.snapshot().arrived_dl_bits, 4e6 * (drawn - before))
        assert_allclose(drawn - before, 500, rtol=0.2)
        before = drawn
