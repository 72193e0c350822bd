"""Tune a rule for an urban task or for D2DFiles-v0 with CMA-ES, on training seeds. Needs `pip install cma`.

All candidates of a generation play the same episodes, and each generation gets new ones, so the search cannot fit a
few episodes. The result is the mean of the last generations' centres, which averages out the rare bursts of
interference. The scores before and after, on held-out training seeds, tell whether it is better.
"""

import argparse
import time

import cma
import numpy as np

from d2d_gym import limits
from d2d_gym.baselines import make_policy
from d2d_gym.env.simulator import Simulator
from d2d_gym.scenario import PRESETS, Scenario

Options = dict[str, float]

# Each option's stride: a change that is expected to matter.
MARGINS = {
    "new_margin": 0.08,
    "kept_margin": 0.08,
    "crossing_margin": 0.06,
    "d2d_margin": 0.15,
    "setup": 0.4,
    "uplink_margin": 0.3,
}
LIMITS = {"service": 0.5, "air_margin": 1.5, "download_margin": 1.0, "crowding": 0.4, "crowding_from": 0.15}
SIDE_EFFECTS = {"harm_cap": 0.7, "relief_cap": 0.2, "new_harm": 0.4, "kept_harm": 0.4, "relief": 0.3}
CONFLICTS = {"conflict": 1.0, "exposure": 0.8, "former_members": 0.2}
QUEUE = {
    "price": 0.7,
    "queue_price": 4,
    "backlog": 0.2,
    "credit": 0.2,
    "urgency": 0.2,
    "guard": 0.01,
    "member_credit": 0.3,
    "prior_steps": 4,
}
CURVE = {
    "ceiling": 0.4,
    "level": 0.5,
    "level_per_power": 0.3,
    "level_per_time": 0.5,
    "level_per_trend": 0.4,
    "demand": 0.06,
    "demand_per_power": 0.05,
    "demand_per_link": 0.06,
    "link_memory": 0.1,
    "width": 0.25,
    "width_per_power": 0.2,
    "width_growth": 0.08,
    "margin": 0.5,
    "guard": 0.01,
    "guard_per_time": 0.04,
    "recency": 0.06,
    "prior_steps": 4,
}
PLAN = {
    "load": 0.06,
    "spill": 0.25,
    "uplink": 0.3,
    "d2d": 0.15,
    "harm": 0.25,
    "echo": 0.2,
    "air": 0.12,
    "setup": 0.3,
    "least": 0.1,
    "service": 0.25,
    "download": 0.06,
    "crowding": 0.6,
    "crowding_from": 0.05,
    "credit": 0.08,
    "width": 0.1,
    "level": 0.3,
}
THRESHOLDS: Options = {
    "remote_dbm": 4,
    "relay_dbm": 4,
    "sidelink_dbm": 4,
    "hysteresis_db": 1,
    "max_members": 1,
    "remote_sinr_db": 2,
    "relay_sinr_db": 2,
    "lead_db": 3,
    "credit": 0.2,
    "reserve": 0.02,
}

FILTER = {"filter_k": 3, "idle_s": 1.5}
PRICES = {"credit": 0.2, "level": 0.6, "width": 0.1, "least_width_j": 0.1}
FORGETFUL = PRICES | {
    "idle": 0.04,
    "queue": 0.2,
    "exponent": 0.15,
    "crowding": 0.6,
    "d2d": 0.25,
    "new_margin": 0.12,
    "kept_margin": 0.1,
    "member_credit": 0.3,
    "sharing": 0.3,
}
MEMORY = {"memory": 0.1, "smoothing": 0.15}

# Each rule's policy, its fixed options and its strides.
RULES: dict[str, tuple[str, Options, Options]] = {
    "margin": ("margin", {}, MARGINS | SIDE_EFFECTS | QUEUE | CONFLICTS),
    "margin-plain": ("margin", {"side_effects": False}, MARGINS | QUEUE),
    "priced": ("priced", {}, MARGINS | SIDE_EFFECTS | CURVE),
    "planned": ("planned", {}, PLAN),
    "rsrp": ("rsrp", {}, THRESHOLDS),
    "backlog": ("backlog", {}, FORGETFUL | MEMORY),
    "backlog-forgetful": ("backlog", {"memory": 0, "smoothing": 0}, FORGETFUL),
    "rollout": ("rollout", {}, PRICES | {"least_s": 0.02}),
}
HELD_OUT = range(limits.FIRST_TRAINING_SEED + 100_000, limits.FIRST_TRAINING_SEED + 100_032)
_UNSIGNED: tuple[str, ...] = (
    "hysteresis_db",
    "credit",
    "prior_steps",
    "recency",
    "conflict",
    "harm_cap",
    "relief_cap",
)
_UNSIGNED += ("filter_k", "idle_s", "least_s", "idle", "queue", "crowding")
_SHARES = ("memory", "smoothing", "sharing")
_POPULATION = 16


def score(scenario: Scenario, rule: str, options: Options, seeds: range) -> float:
    """The mean score of these episodes."""
    name, fixed, _ = RULES[rule]
    policy, total = make_policy(name, **fixed, **options), 0.0
    simulator = Simulator(scenario, 1, "assignment", n_threads=1, masks=False)
    for seed in seeds:
        simulator.reset({0: seed})
        policy.reset()
        for _ in range(scenario.n_steps):
            total += simulator.step([policy.assign(simulator.snapshot(0, policy.reads_truth))])[1].totals[
                0, -1
            ]
    return total / (len(seeds) * scenario.n_steps)


def tune(scenario: Scenario, rule: str, episodes: int, each: int, first_seed: int) -> tuple[Options, Options]:
    """The rule's present options, and those found with a budget of `episodes`, of which a candidate plays `each`."""
    name, fixed, strides = RULES[rule]
    strides = strides | (LIMITS if scenario.phone_limits and name in ("margin", "priced") else {})
    strides = strides | (FILTER if scenario.file_traffic and name == "rsrp" else {})
    defaults = make_policy(name, **fixed).options_in(scenario)  # type: ignore[attr-defined]

    def options_at(place: np.ndarray) -> Options:
        moved = {
            key: defaults[key] + x * stride for (key, stride), x in zip(strides.items(), place, strict=True)
        }
        moved |= {key: abs(moved[key]) for key in moved if key in _UNSIGNED}
        moved |= {key: np.clip(moved[key], 0, 1) for key in moved if key in _SHARES}
        moved |= {key: min(moved[key], 19) for key in moved if key == "filter_k"}
        moved = {key: round(float(value), 3) for key, value in moved.items()}
        return moved | ({"max_members": max(round(moved["max_members"]), 1)} if name == "rsrp" else {})

    settings = {"popsize": _POPULATION, "seed": first_seed, "verbose": -9}
    search, centres = cma.CMAEvolutionStrategy(np.zeros(len(strides)), 0.8, settings), []
    for generation in range(max(episodes // (each * _POPULATION), 1)):
        seeds = range(first_seed + generation * each, first_seed + (generation + 1) * each)
        places = search.ask()
        search.tell(places, [-score(scenario, rule, options_at(place), seeds) for place in places])
        centres.append(search.mean.copy())
    return options_at(np.zeros(len(strides))), options_at(np.mean(centres[-len(centres) // 4 :], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="+", choices=RULES)
    parser.add_argument(
        "--env", default="D2DUrban-v1", choices=[env for env in PRESETS if PRESETS[env].needs_gains]
    )
    parser.add_argument("--episodes", type=int, default=4800, help="the budget for each rule")
    parser.add_argument("--each", type=int, default=4, help="episodes of one candidate")
    parser.add_argument("--first-seed", type=int, default=limits.FIRST_TRAINING_SEED)
    parser.add_argument(
        "--held-out", type=int, default=len(HELD_OUT), help="episodes for the scores at the end"
    )
    args = parser.parse_args()
    scenario = PRESETS[args.env].replace(conflicts_per_user=0)  # the rules do not read that array
    for rule in args.rules:
        began = time.process_time()
        start, found = tune(scenario, rule, args.episodes, args.each, args.first_seed)
        spent_s = time.process_time() - began
        before, after = (
            score(scenario, rule, options, HELD_OUT[: args.held_out]) for options in (start, found)
        )
        print(f"{rule}: {before:.4f} -> {after:.4f} in {spent_s:.0f} CPU s: {found}", flush=True)


if __name__ == "__main__":
    main()
