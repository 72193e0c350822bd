"""The sections on policies: decision times, the ILP against its full form, and PPO."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from speed_common import BATCH, SCENARIO, Settings, Table, single_work, verdict
from speed_timing import measure

import d2d_gym
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.scenario import DEFAULT_ENV

WITH_TARGET = ("ecore", "calb", "ceea")


def _decision_s(
    env: Any, decide: Callable[[Any], np.ndarray], seeds: int, n_steps: int, repeats: int
) -> float:
    """The mean time of `decide(observation)` over the first steps of some episodes; the median of the repeats."""
    decide(env.reset(seed=0)[0])
    samples = []
    for _ in range(repeats):
        spent = 0.0
        for seed in range(seeds):
            observation, _ = env.reset(seed=seed)
            for _ in range(n_steps):
                start = time.perf_counter()
                action = decide(observation)
                spent += time.perf_counter() - start
                observation = env.step(action)[0]
        samples.append(spent / (seeds * n_steps))
    return statistics.median(samples)


def _baseline_s(name: str, n_users: int, seeds: int, n_steps: int, repeats: int) -> float:
    env: Any = gym.make(DEFAULT_ENV, n_users=n_users, action_mode="assignment").unwrapped
    policy = make_policy(name)

    def decide(_observation: Any) -> np.ndarray:
        snapshot = env.snapshot()
        if snapshot.step == 0:
            policy.reset()
        return policy.assign(snapshot)

    return _decision_s(env, decide, seeds, n_steps, repeats)


def baselines(settings: Settings) -> Table:
    """Decision time of the baselines"""
    step_s = settings.time(single_work()).median
    table: Table = [("policy", "µs a decision", f"in steps of {step_s * 1e6:.0f} µs", "target")]
    seeds, repeats = settings.pick((5, 3), (1, 1))
    for name in POLICIES:
        spent = _baseline_s(name, SCENARIO.n_users, seeds, SCENARIO.n_steps, repeats)
        met = verdict(spent / step_s, "at most", 2, " steps") if name in WITH_TARGET else ""
        table.append((f"`{name}`", f"{spent * 1e6:,.0f}", f"{spent / step_s:,.2f}", met))
    return table


def ilp(settings: Settings) -> Table:
    """The ILP against the paper's full formulation"""
    from full_ilp import solve_full

    env: Any = gym.make(DEFAULT_ENV, action_mode="assignment").unwrapped
    policy: Any = make_policy("ilp")
    seeds, full_s = settings.pick(20, 2), 0.0
    for seed in range(seeds):
        env.reset(seed=seed)
        start, full = time.perf_counter(), solve_full(env.snapshot())
        full_s += (time.perf_counter() - start) / seeds
        savings = []
        for head in (full, policy.assign(env.snapshot())):
            env.reset(seed=seed)
            savings.append(env.step(head)[-1]["prb_saving"])
        if not policy.optimal or abs(savings[0] - savings[1]) > 1e-6:
            raise RuntimeError(f"on seed {seed} the two ILPs do not prove the same optimum: {savings}")
    ours_s = _baseline_s("ilp", SCENARIO.n_users, seeds, 1, settings.pick(3, 1))
    figures = (f"{full_s * 1e3:,.1f}", f"{ours_s * 1e3:,.2f}", f"{full_s / ours_s:,.0f}")
    met = verdict(full_s / ours_s, "at least", 5)
    return [("full N², ms", "`ilp`, ms", "× faster", "target"), (*figures, met)]


def agent(settings: Settings) -> Table:
    """Decision time of the shipped agent"""
    from d2d_gym.agents import load_agent

    shipped = load_agent("pretrained")
    table: Table = [("users", "`pretrained`, ms", "`ilp`, ms", "× faster", "target")]
    for n in settings.pick((30, 60, 140, 600), (60,)):
        played = settings.pick((2 if n > 140 else 10, SCENARIO.n_steps, 3), (1, 5, 1))
        env = gym.make(DEFAULT_ENV, n_users=n)
        agent_s = _decision_s(env, lambda observation: shipped.predict(observation)[0], *played)
        ilp_s = _baseline_s("ilp", n, *played)
        figures = (f"{agent_s * 1e3:,.2f}", f"{ilp_s * 1e3:,.2f}", f"{ilp_s / agent_s:,.1f}")
        table.append((str(n), *figures, verdict(ilp_s / agent_s, "at least", 1)))
    return table


def _time_calls(owner: Any, method: str) -> list[float]:
    """A list that gets the seconds of each later call."""
    usual, seconds = getattr(owner, method), []

    def timed(*args: Any) -> Any:
        start, result = time.perf_counter(), usual(*args)
        seconds.append(time.perf_counter() - start)
        return result

    setattr(owner, method, timed)
    return seconds


def _stock_ppo(settings: Settings, n_threads: int | None) -> tuple[float, float]:
    """Seconds for each step of training, and the part of them spent in the environment."""
    from stable_baselines3 import PPO

    envs: Any = d2d_gym.SB3VecEnv(gym.make_vec(DEFAULT_ENV, BATCH, n_threads=n_threads))
    waits, n_steps = _time_calls(envs, "step_wait"), settings.pick(4, 1)
    model = PPO("MultiInputPolicy", envs, n_steps=n_steps, seed=0, device="cpu")

    def work() -> int:
        model.learn(BATCH * n_steps, reset_num_timesteps=False)
        return BATCH * n_steps

    work()
    waits.clear()
    return measure(work, settings.pick(3, 1), 0).median, statistics.fmean(waits) / BATCH


def _our_ppo(settings: Settings) -> tuple[float, float]:
    """The same for the trainer of `d2d-gym train`, which runs on one thread."""
    import torch

    from d2d_gym import agents, limits
    from d2d_gym.agents.priced_ppo.trainer import UserPPO

    torch.set_num_threads(1)
    model: Any = UserPPO(SCENARIO, agents.Settings())
    waits = _time_calls(model.env.simulator, "step")

    def work() -> int:
        model.iterate(limits.FIRST_TRAINING_SEED + model.num_timesteps, 1.0)
        return model.n_envs * SCENARIO.n_steps

    work()
    waits.clear()
    step_s = measure(work, settings.pick(3, 1), settings.pick(2, 0)).median
    return step_s, statistics.fmean(waits) / model.n_envs


def ppo(settings: Settings) -> Table:
    """Training speed, updates included"""
    table: Table = [("trainer", "steps/s", "share of the time in the environment")]
    for name, (step_s, env_s) in {
        f"stock SB3 PPO, {BATCH} environments, 1 thread": _stock_ppo(settings, 1),
        f"stock SB3 PPO, {BATCH} environments, default threads": _stock_ppo(settings, None),
        "`d2d-gym train`": _our_ppo(settings),
    }.items():
        table.append((name, f"{1 / step_s:,.0f}", f"{env_s / step_s:.1%}"))
    return table
