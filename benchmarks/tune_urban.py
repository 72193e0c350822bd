"""Tune rules for `D2DUrban-v0` from their defaults, on training seeds, by a compass search.

Each option in turn is moved a stride up or down, and further while that raises the mean score of the same episodes.
A candidate that falls behind after a few episodes is dropped. The scores before and after, on held-out training
seeds, tell whether the result is better. Rare bursts of interference make single episodes too noisy for CMA-ES.
"""

import argparse
import inspect

import numpy as np

from d2d_gym import limits
from d2d_gym.baselines import make_policy
from d2d_gym.baselines.margin import TUNED, TUNED_CONFLICT
from d2d_gym.baselines.priced import URBAN_CURVE, URBAN_MARGINS
from d2d_gym.baselines.rsrp import RSRP
from d2d_gym.env.simulator import Simulator
from d2d_gym.scenario import PRESETS

Options = dict[str, float]

# The stride in each option.
MARGINS: Options = {
    "new_margin": 0.08,
    "kept_margin": 0.08,
    "crossing_margin": 0.06,
    "d2d_margin": 0.15,
    "setup": 0.3,
}
MARGINS |= {"uplink_margin": 0.2}
SIDE_EFFECTS: Options = {"harm_cap": 0.7, "relief_cap": 0.2, "new_harm": 0.4, "kept_harm": 0.3, "relief": 0.3}
QUEUE: Options = {
    "price": 0.7,
    "queue_price": 4,
    "backlog": 0.2,
    "credit": 0.2,
    "urgency": 0.2,
    "guard": 0.015,
}
QUEUE |= {"member_credit": 0.3, "prior_steps": 4}
CURVE: Options = {
    "ceiling": 0.4,
    "level": 0.5,
    "level_per_power": 0.3,
    "level_per_time": 0.5,
    "level_per_trend": 0.4,
}
CURVE |= {
    "demand": 0.06,
    "demand_per_power": 0.05,
    "demand_per_link": 0.06,
    "link_memory": 0.1,
    "width": 0.25,
}
CURVE |= {"width_per_power": 0.2, "width_growth": 0.08, "margin": 0.5, "guard": 0.01, "guard_per_time": 0.08}
CURVE |= {"recency": 0.06, "prior_steps": 4}
THRESHOLDS: Options = {
    "remote_dbm": 4,
    "relay_dbm": 4,
    "sidelink_dbm": 6,
    "hysteresis_db": 1,
    "max_members": 1,
}
THRESHOLDS |= {"remote_sinr_db": 2, "relay_sinr_db": 2, "lead_db": 3, "credit": 0.2, "reserve": 0.02}

# Each rule's name, its defaults and its strides.
RULES: dict[str, tuple[str, Options, Options]] = {
    "margin": (
        "margin",
        TUNED[True][0]._asdict() | TUNED[True][1]._asdict() | {"conflict": TUNED_CONFLICT},
        MARGINS | SIDE_EFFECTS | QUEUE | {"conflict": 1.0},
    ),
    "margin-plain": (
        "margin",
        TUNED[False][0]._asdict() | TUNED[False][1]._asdict() | {"conflict": 0.0},
        MARGINS | QUEUE,
    ),
    "priced": ("priced", URBAN_CURVE._asdict() | URBAN_MARGINS._asdict(), MARGINS | SIDE_EFFECTS | CURVE),
    "rsrp": ("rsrp", {name: p.default for name, p in inspect.signature(RSRP).parameters.items()}, THRESHOLDS),
}
HELD_OUT = range(limits.FIRST_TRAINING_SEED + 100_000, limits.FIRST_TRAINING_SEED + 100_016)


_GAIN = 3e-4  # in mean score; a smaller one is taken for noise
_UNSIGNED = ("hysteresis_db", "credit", "prior_steps", "recency", "conflict", "harm_cap", "relief_cap")


def score(name: str, options: Options, seed: int) -> float:
    """The score of one episode."""
    scenario, policy = PRESETS["D2DUrban-v0"], make_policy(name, **options)
    simulator = Simulator(scenario, 1, "assignment", n_threads=1, masks=False)
    simulator.reset({0: seed})
    steps = (simulator.step([policy.assign(simulator.snapshot(0))])[1] for _ in range(scenario.n_steps))
    return float(np.mean([outcome.totals[0, -1] for outcome in steps]))


def race(name: str, options: Options, seeds: range, best: list[float]) -> list[float] | None:
    """The candidate's score on each seed, or None unless it beats the `best` scores."""
    scores = []
    for count, seed in enumerate(seeds, 1):
        scores.append(score(name, options, seed))
        if count >= 2 and np.mean(scores) < np.mean(best[:count]) + _GAIN * (count >= len(seeds) / 2):
            return None
    return scores


def sweep(rule: str, options: Options, seeds: range, scale: float) -> Options:
    """The options after one turn of each."""
    name, _, strides = RULES[rule]
    best = [score(name, options, seed) for seed in seeds]
    for key, stride in strides.items():
        start = options[key]
        for sign in (1, -1):
            while options[key] == start or np.sign(options[key] - start) == sign:
                whole = key == "max_members"
                value = round(options[key] + sign * stride * (1 if whole else scale), 3)
                if (whole and value < 1) or (key in _UNSIGNED and value < 0):
                    break
                if (scores := race(name, options | {key: value}, seeds, best)) is None:
                    break
                options, best = options | {key: value}, scores
    return options


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="+", choices=RULES)
    parser.add_argument("--episodes", type=int, default=6, help="on which a candidate must win")
    parser.add_argument("--stride", type=float, default=1.0, help="scales the strides")
    parser.add_argument("--first-seed", type=int, default=limits.FIRST_TRAINING_SEED)
    args = parser.parse_args()
    for rule in args.rules:
        name, start, _ = RULES[rule]
        found = sweep(rule, start, range(args.first_seed, args.first_seed + args.episodes), args.stride)
        held_out = (np.mean([score(name, o, seed) for seed in HELD_OUT]) for o in (start, found))
        print(rule, "{:.4f} -> {:.4f}".format(*held_out), found, flush=True)


if __name__ == "__main__":
    main()
