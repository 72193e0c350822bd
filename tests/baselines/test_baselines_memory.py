"""A baseline or a snapshot that runs out of memory says so, and none holds more tables than the docs list."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import InputError
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.baselines.common import links, predict
from d2d_gym.cli import main
from d2d_gym.network import worlds
from d2d_gym.network.interference import sidelink
from d2d_gym.parallel import memory

REMEDY = r"with 12 users.*lower n_users \(--users\)"


def urban(n_users=12, **changes):
    env = gym.make("D2DUrban-v0", n_users=n_users, n_steps=2, **changes).unwrapped
    return env, env.reset(seed=0)[0]


def run_out(*_, **__):
    raise MemoryError


class Exhausted:
    """A snapshot of which every use runs out of memory."""

    n_users = 12
    __getattr__ = run_out


@pytest.mark.parametrize("name", sorted(POLICIES.keys() - {"none"}))
def test_a_baseline_names_itself_and_the_remedy(name, monkeypatch):
    env, observation = urban()
    policy = make_policy(name, env=env)
    monkeypatch.setattr(predict, "snapshot_from", run_out)
    for call in (lambda: policy.assign(Exhausted()), lambda: policy.predict(observation)):
        with pytest.raises(InputError, match=f"{type(policy).__name__}.*{REMEDY}") as caught:
            call()
        assert isinstance(caught.value, MemoryError)


def test_a_table_larger_than_the_free_memory_is_refused_before_it_is_filled(monkeypatch):
    env, observation = urban()
    snapshot = env.snapshot()
    monkeypatch.setattr(links, "_CHECKED_BYTES", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * 12**2 - 1)
    policy = make_policy("ecore", env=env)
    for call in (lambda: policy.assign(snapshot), lambda: policy.predict(observation)):
        with pytest.raises(InputError, match=f"link costs {REMEDY}"):
            call()
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * 12**2)
    assert policy.assign(snapshot).shape == (12,)


def test_a_snapshot_names_what_did_not_fit(monkeypatch):
    env, _ = urban()
    snapshot = env.snapshot()
    monkeypatch.setattr(worlds, "of_network", run_out)
    monkeypatch.setattr(sidelink, "phi_matrix", run_out)
    monkeypatch.setattr(snapshot, "link_gain_db", run_out)
    for what, call in (
        ("a snapshot", env.snapshot),
        ("link costs", snapshot.pairs),
        ("link costs", lambda: snapshot.phi_d2d),
        ("d2d_gain_db", lambda: snapshot.d2d_gain_db),
    ):
        with pytest.raises(InputError, match=f"{what} {REMEDY}"):
            call()


def test_a_command_prints_the_remedy(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sidelink, "phi_matrix", run_out)
    task = ["--env", "D2DUrban-v0", "--users", "12", "--policies", "margin"]
    assert main(["render", *task, "--out", str(tmp_path / "a.png")]) != 0
    assert "not enough memory for the table of D2D link costs with 12 users" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["margin", "rsrp"])
def test_a_decision_takes_twelve_bytes_a_pair(name):
    make_policy(name).assign(urban()[0].snapshot())  # compiling is not to be traced
    env, _ = urban(1500, d2d_range_m=20)
    tracemalloc.start()
    try:
        snapshot = env.snapshot()
        make_policy(name).assign(snapshot)
        assert not snapshot.phi_d2d.flags.writeable
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 12 < peak / 1500**2 < 14


def test_the_gains_of_chosen_links():
    snapshot, member, head = urban()[0].snapshot(), np.array([0, 5, 3]), np.array([7, 2, 3])
    expected = [*(10 * np.log10(snapshot.air.d2d_gain[[0, 5], [7, 2]])), -np.inf]
    np.testing.assert_allclose(snapshot.link_gain_db(member, head), expected, rtol=1e-6)
