"""Trace Munich with Sionna RT, compare policies on its streets, and draw them. Needs the `raytracing` extra.

python examples/munich.py --out munich

The scene is © OpenStreetMap contributors, under the ODbL, and so is the map that this writes.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from d2d_gym import RadioMap, compare
from d2d_gym.agents import load_agent

CENTRE_M, SIZE_M, MAST_GAP_M = (-70.0, -85.0), 1100.0, 360.0
USERS_REACH_M = 400.0  # users keep to a square in the middle, where the scene is built up and rays are dense


def roof_m(scene: Any, x_m: float, y_m: float) -> float:
    """The height of the highest roof within 20 m."""
    import mitsuba

    x, y = (axis.ravel().astype(np.float32) for axis in np.mgrid[-20:21:5, -20:21:5])
    down = mitsuba.Ray3f(mitsuba.Point3f(x + x_m, y + y_m, 500), mitsuba.Vector3f(0, 0, -1))
    return float(np.max(scene.mi_scene.ray_intersect(down).p.z))


def trace(rays: int) -> RadioMap:
    """Seven masts of three sectors above the roofs, each with one antenna element of TR 38.901, at 2 GHz."""
    from sionna import rt

    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = 2e9
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="tr38901", polarization="V")
    ring = [MAST_GAP_M * np.exp(1j * math.pi / 3 * k) for k in range(6)]
    for mast, offset in enumerate([0j, *ring]):
        x_m, y_m = CENTRE_M[0] + float(offset.real), CENTRE_M[1] + float(offset.imag)
        position = [x_m, y_m, max(roof_m(scene, x_m, y_m) + 3, 25.0)]
        for from_east_deg in (30, 150, 270):
            orientation = [math.radians(from_east_deg), math.radians(12), 0]  # tilted down by 12°
            scene.add(rt.Transmitter(f"mast-{mast}-{from_east_deg}", position, orientation))
    traced = rt.RadioMapSolver()(
        scene,
        center=[*CENTRE_M, 1.5],
        orientation=[0, 0, 0],
        size=[SIZE_M, SIZE_M],
        cell_size=[5, 5],
        samples_per_tx=rays,
        max_depth=5,
        diffraction=True,
    )
    return RadioMap.from_sionna(traced, scene)


def picture(scenario_file: Path) -> Image.Image:
    """The shipped agent's clusters in the middle of an episode."""
    env = gym.make("D2DUrban-v1", scenario=scenario_file, render_mode="rgb_array")
    agent, (observation, _) = load_agent("pretrained", env.get_wrapper_attr("scenario")), env.reset(seed=0)
    for _ in range(60):
        observation, *_ = env.step(agent.predict(observation)[0])
    return Image.fromarray(np.asarray(env.render()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--out", type=Path, default=Path("munich"), help="a map that is already there is kept"
    )
    parser.add_argument("--rays", type=int, default=3_000_000, help="from each sector")
    parser.add_argument("--policies", default="rsrp,priced,margin,pretrained,search")
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()

    if not (map_file := args.out / "munich.npz").exists():
        trace(args.rays).save(map_file)
    area = [middle + side * USERS_REACH_M for side in (-1, 1) for middle in CENTRE_M]
    (scenario_file := args.out / "munich.toml").write_text(f'radio_map = "munich.npz"\narea = {area}\n')
    policies, out = args.policies.split(","), args.out / "comparison"
    print(compare(policies, range(args.seeds), env="D2DUrban-v1", scenario=scenario_file, out=out).table())
    picture(scenario_file).save(args.out / "munich.png")
    print(f"The map, its scenario file, the comparison and munich.png are in {args.out}.")
