"""Which action `what_if` reads its argument as, and the warning on a fixed point that did not settle."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import InputError, InputWarning, what_if

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.InputWarning")


@pytest.mark.parametrize("env_id", ["D2DCluster-v0", "D2DUrban-v0", "D2DUrban-v1"])
@pytest.mark.parametrize("mode", ["candidates", "assignment", "scores"])
@pytest.mark.parametrize("named", [False, True])
def test_the_environments_own_action_gives_what_its_step_gives(env_id, mode, named):
    env = gym.make(env_id, action_mode=mode, n_users=40).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    for share in (0, 0.05, 0.3, 1):
        sample = env.action_space.sample()
        action = sample * (np.random.default_rng(0).random(sample.shape) < share)
        snapshot = env.snapshot()
        foretold = what_if(snapshot, action, mode if named else None)
        _, reward, _, _, info = env.step(action)
        assert (foretold["reward"], foretold["head"].tolist()) == (reward, info["head"].tolist())
        assert what_if(snapshot, info["head"])["reward"] == reward  # heads are understood in every mode


def test_values_that_can_mean_either_get_a_warning_and_naming_the_mode_settles_it():
    env = gym.make("D2DCluster-v0", n_users=4, area=(100, 100, 110, 110)).unwrapped
    env.reset(seed=0)
    with pytest.warns(InputWarning, match='action_mode="assignment" or "candidates"'):
        assert what_if(env.snapshot(), [0, 0, 0, 0])["members"] == 3
    assert what_if(env.snapshot(), [0, 0, 0, 0], action_mode="candidates")["members"] == 0
    assert what_if(env.snapshot(), [0, 0, 0, 0], action_mode="assignment")["members"] == 3
    assert what_if(env.snapshot(), [0, 1, 2, 3])["members"] == 0
    assert what_if(env.snapshot(), [0, 8, 0, 0])["rejected"] == 1  # an empty slot, since there is no user 8
    with pytest.raises(InputError, match="action_mode"):
        what_if(env.snapshot(), [0, 0, 0, 0], action_mode="slots")


def test_a_fixed_point_that_did_not_settle_is_warned_of():
    env = gym.make("D2DUrban-v0", n_users=40).unwrapped
    env.reset(seed=0)
    env.simulator.worlds.truth.cells.direct_error[:] = env.simulator.worlds.reports.cells.direct_error[:] = (
        0.01
    )
    with pytest.warns(InputWarning, match="did not settle"):
        what_if(env.snapshot(), np.arange(40))
    with pytest.warns(InputWarning, match="did not settle"):
        assert env.step(np.zeros(40, int))[4]["fixed_point_error"] == 0.01
    env.step(np.zeros(40, int))
