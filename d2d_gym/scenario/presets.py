"""The scenario of each environment id."""

from d2d_gym.scenario.model import Scenario
from d2d_gym.scenario.parts import TrafficClass

PRESETS = {
    "D2DCluster-v0": Scenario(),
    "D2DCluster-Small-v0": Scenario(n_users=30),
    "D2DCluster-Dense-v0": Scenario(n_users=140),
    "D2DCapacity-v0": Scenario(n_users=140, saving_weight=0, energy_weight=0, throughput_weight=1),
    "D2DUrban-v0": Scenario(
        n_users=210,  # ten for each sector, as in 3GPP's calibrations
        observation="extended",
        sectors=3,
        wrap_around=True,
        small_cells_per_macro=0,
        traffic=(TrafficClass(0.5, 64e3, 64e3, "voip"), TrafficClass(0.5, 3e6, 0.0, "video")),
        session_s=60,
        d2d_range_m=200,
        link_setup_prb_s=1,
        channel="uma",
        interference="load",
        d2d_power_control=True,
    ),
}
PRESETS["D2DUrban-v1"] = PRESETS["D2DUrban-v0"].replace(
    phone_limits=True,
    service_weight=5,
    traffic=(TrafficClass(0.5, 64e3, 64e3, "voip"), TrafficClass(0.5, 3e6, 3e5, "video")),
    gaining_candidates=True,
    conflicts_per_user=2,
)
PRESETS["D2DFiles-v0"] = PRESETS["D2DUrban-v1"].replace(
    n_steps=300,
    step_s=1,
    file_traffic=True,
    traffic=Scenario.traffic,
    session_s=30,
    session_gap_s=90,
    max_prbs_dl=50,  # a phone may use the whole band
    max_prbs_ul=50,
    report_delay_steps=1,
    report_noise_db=2,
    link_setup_steps=1,
    head_standby_w=0.05,
    link_setup_prb_s=0,  # a new link costs time and standby power here
    saving_weight=0,
    service_weight=0,
    conflicts_per_user=0,
)
DEFAULT_ENV = "D2DCluster-v0"
