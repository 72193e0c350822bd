"""Every policy that comes with the package runs on an own network and on a trace."""

import gymnasium as gym
import numpy as np
import pytest
from integration_cases import CASES, ENV_ID, N_STEPS

from d2d_gym.baselines import POLICIES
from d2d_gym.evaluation import load_policy
from d2d_gym.io.resolve import resolve_scenario

# The default thresholds suit the urban network alone.
RSRP = "rsrp:remote_dbm=0,relay_dbm=-150,sidelink_dbm=-150,lead_db=0,remote_sinr_db=99,relay_sinr_db=-99"


@pytest.mark.parametrize("case", ["custom", "trace"])
@pytest.mark.parametrize("name", [*POLICIES, "ppo"])
def test_it_clusters_present_users_only(name, case):
    scenario = resolve_scenario(ENV_ID, **CASES[case])
    actor, members = load_policy(RSRP if name == "rsrp" else name, scenario), 0
    env = gym.make(ENV_ID, scenario=scenario, action_mode=actor.action_mode).unwrapped
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        actor.reset()
        for _ in range(N_STEPS):
            present = env.snapshot().present
            observation, reward, _, _, info = env.step(actor.act(observation, env.snapshot))
            joined = np.flatnonzero(info["head"] != np.arange(scenario.n_users))
            assert present[joined].all() and present[info["head"][joined]].all()
            assert np.isfinite(reward) and info["rejected"] == 0
            members += len(joined)
    assert (members > 0) == (name != "none")
