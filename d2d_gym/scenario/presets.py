"""The scenario of each environment id."""

from d2d_gym.scenario.model import Scenario

PRESETS = {
    "D2DCluster-v0": Scenario(),
    "D2DCluster-Small-v0": Scenario(n_users=30),
    "D2DCluster-Dense-v0": Scenario(n_users=140),
    "D2DCapacity-v0": Scenario(n_users=140, saving_weight=0, energy_weight=0, throughput_weight=1),
}
DEFAULT_ENV = "D2DCluster-v0"
