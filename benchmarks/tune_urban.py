"""Tune a rule for `D2DUrban-v0` from its defaults, on training seeds, with CMA-ES (`pip install cma`).

The objective is the score alone. All candidates of a generation play the same new episodes. Each line printed gives
the generation, the score of the search's mean on held-out training seeds, its share of users within 22%
overconsumption, and its options.
"""

import argparse
import inspect

import numpy as np

from d2d_gym import limits
from d2d_gym.baselines import make_policy
from d2d_gym.baselines.margin import TUNED
from d2d_gym.baselines.priced import URBAN_CURVE, URBAN_MARGINS
from d2d_gym.baselines.rsrp import RSRP
from d2d_gym.env.simulator import Simulator
from d2d_gym.scenario import PRESETS

# The search's first stride in each option.
MARGINS = {"new_margin": 0.08, "kept_margin": 0.08, "crossing_margin": 0.06, "d2d_margin": 0.15, "setup": 0.3}
SIDE_EFFECTS = {"new_harm": 0.4, "kept_harm": 0.3, "relief": 0.3}
QUEUE = {"price": 0.7, "queue_price": 4, "backlog": 0.2, "credit": 0.2, "urgency": 0.2, "guard": 0.015}
QUEUE |= {"member_credit": 0.3, "prior_steps": 4}
CURVE = {"ceiling": 0.4, "level": 0.5, "level_per_power": 0.3, "level_per_time": 0.5, "level_per_trend": 0.4}
CURVE |= {
    "demand": 0.06,
    "demand_per_power": 0.05,
    "demand_per_link": 0.06,
    "link_memory": 0.1,
    "width": 0.25,
}
CURVE |= {"width_per_power": 0.2, "width_growth": 0.08, "margin": 0.5, "guard": 0.01, "guard_per_time": 0.08}
CURVE |= {"recency": 0.06, "prior_steps": 4}
THRESHOLDS = {"remote_dbm": 4, "relay_dbm": 4, "sidelink_dbm": 6, "hysteresis_db": 1, "max_members": 1}
THRESHOLDS |= {"credit": 0.2, "reserve": 0.02}

# Each rule's name, its defaults and its strides.
RULES = {
    "margin": ("margin", TUNED[True][0]._asdict() | TUNED[True][1]._asdict(), MARGINS | SIDE_EFFECTS | QUEUE),
    "margin-plain": ("margin", TUNED[False][0]._asdict() | TUNED[False][1]._asdict(), MARGINS | QUEUE),
    "priced": ("priced", URBAN_CURVE._asdict() | URBAN_MARGINS._asdict(), MARGINS | SIDE_EFFECTS | CURVE),
    "rsrp": ("rsrp", {name: p.default for name, p in inspect.signature(RSRP).parameters.items()}, THRESHOLDS),
}
HELD_OUT = range(limits.FIRST_TRAINING_SEED + 100_000, limits.FIRST_TRAINING_SEED + 100_016)


def evaluate(name: str, options: dict[str, float], seeds: range) -> tuple[float, float]:
    """The mean score, and the share of users within 22%."""
    scenario, policies = PRESETS["D2DUrban-v0"], [make_policy(name, **options) for _ in seeds]
    simulator, total = Simulator(scenario, len(seeds), "assignment", n_threads=1, masks=False), 0.0
    simulator.reset(dict(enumerate(seeds)))
    for _ in range(scenario.n_steps):
        outcome = simulator.step([policy.assign(simulator.snapshot(b)) for b, policy in enumerate(policies)])[
            1
        ]
        total += outcome.totals[:, -1].mean()
    return float(total / scenario.n_steps), float((outcome.infos()["overconsumption"] < 0.22).mean())


def options_at(rule: str, point: np.ndarray) -> dict[str, float]:
    """The options that lie `point` strides from the defaults."""
    _, start, strides = RULES[rule]
    options = start | {
        key: start[key] + strides[key] * x for key, x in zip(strides, point.tolist(), strict=True)
    }
    if rule == "rsrp":
        options["max_members"] = max(1, round(options["max_members"]))
    unsigned = ("hysteresis_db", "credit", "prior_steps", "recency")
    return {key: round(abs(value) if key in unsigned else value, 3) for key, value in options.items()}


def main() -> None:
    import cma

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rule", choices=RULES)
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--episodes", type=int, default=2, help="per candidate; new ones each generation")
    parser.add_argument("--stride", type=float, default=1.0, help="scales the first strides")
    parser.add_argument("--seed", type=int, default=1, help="of the search, and of which episodes it plays")
    args = parser.parse_args()
    name, _, strides = RULES[args.rule]
    search = cma.CMAEvolutionStrategy(np.zeros(len(strides)), args.stride, {"seed": args.seed, "verbose": -9})
    for generation in range(args.generations + 1):
        if generation % 10 == 0 or generation == args.generations:
            options = options_at(args.rule, search.mean)
            print(generation, *np.round(evaluate(name, options, HELD_OUT), 4), options, flush=True)
        if generation < args.generations:
            first = limits.FIRST_TRAINING_SEED + 1000 * args.seed + generation * args.episodes
            points, seeds = search.ask(), range(first, first + args.episodes)
            search.tell(points, [-evaluate(name, options_at(args.rule, x), seeds)[0] for x in points])


if __name__ == "__main__":
    main()
