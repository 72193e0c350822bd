"""Measure what the headline scores owe to the model's assumptions. Each part prints a table of the results.

python benchmarks/assumptions.py ageing channel limits constants
python benchmarks/assumptions.py holes --map munich/munich.npz
"""

import argparse
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from d2d_gym import RadioMap, Scenario, compare
from d2d_gym.baselines import make_policy
from d2d_gym.env.observation import candidate_index, to_assignment
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.evaluation import load_policy
from d2d_gym.evaluation.report.tables import estimate_cell
from d2d_gym.network.layout import wrap_shift_m
from d2d_gym.network.params import build_model
from d2d_gym.network.radio.geometry import wrapped_m2
from d2d_gym.network.radio.map_channel import filled_db
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import PRESETS

CLUSTER, URBAN = PRESETS["D2DCluster-v0"], PRESETS["D2DUrban-v1"]
URBAN_MODEL = build_model(URBAN)
SEEDS = range(20)
SECONDS = 5  # in a step of the urban task
MUNICH_AREA = (-470.0, -485.0, 330.0, 315.0)  # as in examples/munich.py


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    headings = list(headings)
    print(f"\n| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")
    for row in rows:
        print(f"| {' | '.join(row)} |".replace("-0.", "−0."), flush=True)


def print_scores(scenarios: Mapping[str, Scenario], policies: list[str], seeds: range) -> None:
    """A row for each scenario, with the first policy's paired lead over the second."""

    def row(name: str) -> list[str]:
        played = compare(policies, seeds, scenario=scenarios[name], workers=1, progress=False)
        scores = [f"{played.summary[label]['score'].value:z.3f}" for label in policies]
        return [name, *scores, str(estimate_cell(played.paired(*policies[:2]).difference, "+z.3f"))]

    lead = f"`{policies[0]}` against `{policies[1]}`"
    print_table(["scenario", *(f"`{label}`" for label in policies), lead], map(row, scenarios))


class BySecond:
    """The movements and the traffic of one urban episode, in steps of 1 s. Traffic changes only every fifth."""

    def __init__(self, seed: int, moving: bool) -> None:
        env = D2DClusterEnv(URBAN, masks=False)
        env.reset(seed=seed)
        paths, offered = env.simulator.worlds.paths[0], env.simulator.worlds.offered[0]
        step, second = np.divmod(np.arange(SECONDS * URBAN.n_steps + 1), SECONDS)
        stride = np.diff(paths, axis=0, append=paths[-1:]) / SECONDS
        self._paths = paths[step] + moving * second[:, None, None] * stride[step]
        self._rates = offered[step]

    def paths(self, rng: np.random.Generator, scenario: Scenario) -> np.ndarray:
        return self._paths

    def rates(self, rng: np.random.Generator, scenario: Scenario) -> np.ndarray:
        return self._rates


def as_in_the_task(env: D2DClusterEnv) -> Snapshot:
    """The snapshot with the task's own steps of 5 s, so that a rule knows how long its decision will last."""
    now = env.snapshot()
    snapshot = Snapshot(
        URBAN, URBAN_MODEL, now.users, now.cells, now.step // SECONDS, now.episode_seed, now.radio
    )
    snapshot.candidates = now.candidates
    return snapshot


def held_decisions(policy: str, seed: int, moving: bool) -> np.ndarray:
    """(5, 2): the mean reward and saving in each second after a decision."""
    episode = BySecond(seed, moving)
    scenario = URBAN.replace(step_s=1, n_steps=SECONDS * URBAN.n_steps, mobility=episode, traffic=episode)
    env, actor, steps = D2DClusterEnv(scenario, "assignment", masks=False), load_policy(policy, URBAN), []
    observation, _ = env.reset(seed=seed)
    actor.reset()
    snapshot = functools.partial(as_in_the_task, env)
    for t in range(scenario.n_steps):
        if t % SECONDS == 0 and actor.action_mode == "assignment":
            head = actor.act(observation, snapshot)
        elif t % SECONDS == 0:
            index = candidate_index(observation)
            mask = np.column_stack([np.ones(len(index), np.int8), index >= 0])
            head = to_assignment(actor.act(observation | {"action_mask": mask}, snapshot), index)
        observation, reward, _, _, info = env.step(head)
        steps.append([reward, info["prb_saving"]])
    return np.reshape(steps, (-1, SECONDS, 2)).mean(axis=0)


def ageing(policies: list[str]) -> None:
    """Each decision is kept for 5 s, while the phones stand still or walk on."""

    def row(policy: str) -> list[str]:
        still, moving = (
            np.mean([held_decisions(policy, seed, walks) for seed in SEEDS], axis=0)
            for walks in (False, True)
        )
        figures = still[:, 0].mean(), moving[:, 0].mean(), *moving[:, 1]
        return [f"`{policy}`", *(f"{figure:z.3f}" for figure in figures)]

    seconds = ["saving in second 1", *map(str, range(2, SECONDS + 1))]
    print_table(["policy", "score, still", "score, moving", *seconds], map(row, policies))


def channel() -> None:
    """How far a D2D gain changes in a step, and how many of `margin`'s links lose less than free space."""
    env, policy = D2DClusterEnv(URBAN, "assignment", masks=False), make_policy("margin")
    in_range_db: list[np.ndarray] = []
    chosen_db: list[np.ndarray] = []
    under = []
    for seed in SEEDS:
        env.reset(seed=seed)
        for _ in range(URBAN.n_steps):
            before = env.snapshot()
            head = env.step(policy.assign(before))[4]["head"]
            after, pairs = env.snapshot(), before.pairs(-np.inf)
            member = np.flatnonzero(head != np.arange(len(head)))
            for changes_db, ends in ((in_range_db, pairs[1:3]), (chosen_db, (member, head[member]))):
                changes_db.append(after.link_gain_db(*ends) - before.link_gain_db(*ends))
            gaps_m = before.position_m[member] - before.position_m[head[member]]
            length_m = np.sqrt([wrapped_m2(dx, dy, *wrap_shift_m(URBAN)) for dx, dy in gaps_m])
            length_m = np.maximum(length_m, URBAN.d2d_min_distance_m)
            free_db = 20 * np.log10(length_m) + 46.4 + 20 * np.log10(URBAN.carrier_ghz / 5)
            under.append(-before.link_gain_db(member, head[member]) < free_db)
    for name, changes_db in (("all links", in_range_db), ("chosen links", chosen_db)):
        change_db = np.concatenate(changes_db)
        print(f"{name}: a step changes a gain by {np.sqrt(np.mean(change_db**2)):.1f} dB rms,", end=" ")
        print(f"{change_db.mean():+.1f} dB on average")
    print(f"{np.concatenate(under).mean():.0%} of the chosen links lose less than free space")


def nearest_traced_db(town: RadioMap, site: int) -> np.ndarray:
    """One site's gains, with each hole as its nearest traced cell."""
    gain_db = town.gain_db[site]
    return gain_db[tuple(ndimage.distance_transform_edt(np.isinf(gain_db), town.cell_m[::-1], False, True))]


def holes(path: str, policies: list[str]) -> None:
    """Munich with its holes filled by the shipped rule, and in three other ways."""
    town = RadioMap.load(path)
    hole, sites = np.isinf(town.gain_db), range(len(town.sites))
    shipped_db = np.array([filled_db(town, site, URBAN.carrier_ghz) for site in sites])
    fillings = {
        "holes as shipped": shipped_db,
        "12 dB stronger": shipped_db + 12 * hole,
        "as the nearest traced cell": np.array([nearest_traced_db(town, site) for site in sites]),
        "without signal": np.where(hole, -199, town.gain_db),
    }
    ground: dict[str, Any] = {"streets": town.streets, "buildings": town.buildings}
    maps = {name: RadioMap(db, town.x_m, town.y_m, town.sites, **ground) for name, db in fillings.items()}
    print_scores(
        {name: URBAN.replace(radio_map=whole, area=MUNICH_AREA) for name, whole in maps.items()},
        policies,
        SEEDS,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=("ageing", "channel", "limits", "constants", "holes"))
    parser.add_argument("--map", default="munich/munich.npz", help="from examples/munich.py")
    args = parser.parse_args()
    if "ageing" in args.parts:
        ageing(["margin", "planned", "pretrained", "search"])
    if "channel" in args.parts:
        channel()
    if "limits" in args.parts:
        scenarios = {"the task": CLUSTER, "`phone_limits`": CLUSTER.replace(phone_limits=True)}
        print_scores(scenarios, ["pretrained", "priced", "ceea"], range(100))
    if "constants" in args.parts:
        changes = {"max_prbs_dl": 50, "idle_power_w": 0.01, "indoor_share": 0.8}
        scenarios = {f"`{name}={value}`": URBAN.replace(**{name: value}) for name, value in changes.items()}
        print_scores({"the task": URBAN} | scenarios, ["pretrained", "margin", "planned"], SEEDS)
    if "holes" in args.parts:
        holes(args.map, ["pretrained", "margin", "planned", "search"])


if __name__ == "__main__":
    main()
