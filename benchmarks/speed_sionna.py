"""Time Sionna's update of path loss and SINR, for speed_urban.py. It runs in a Python that has Sionna.

Sionna gets its shortest way: the scenario alone, which skips the channel model's shadowing, antennas and rays.
Positions and their wrap-around are drawn beforehand.
"""

import sys

import torch
from sionna.phy.channel.tr38901 import PanelArray, UMaScenario
from sionna.sys import gen_hexgrid_topology, geometry_sinr_db
from speed_timing import Timing, measure

CARRIER_HZ = 2e9


def time_batch(size: int, repeats: int, seconds: float) -> Timing:
    """Seconds for one network of 210 outdoor users and 21 sectors, in a batch of this size."""
    phone, mast = (PanelArray(1, 1, "single", "V", pattern, CARRIER_HZ) for pattern in ("omni", "38.901"))
    scenario = UMaScenario(CARRIER_HZ, "low", phone, mast, "downlink")
    drops = [gen_hexgrid_topology(size, 1, 10, "uma", isd=500.0, indoor_probability=0.0) for _ in range(2)]
    scenario.set_topology(*drops[0])

    def work() -> int:
        for drop in drops:
            scenario.set_topology(ut_loc=drop[0], bs_virtual_loc=drop[-1])
            sinr = geometry_sinr_db(scenario.basic_pathloss.transpose(1, 2), 46.0, 9e6, 9.0)
            assert sinr.shape == (size, 210)
        return 2 * size

    work()
    return measure(work, repeats, seconds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for batch in map(int, sys.argv[3:]):
        print(batch, *time_batch(batch, int(sys.argv[1]), float(sys.argv[2])), flush=True)
