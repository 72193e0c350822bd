"""Train TorchRL's PPO on `PerUser`, then play it through `GymEnv` and `PettingZooWrapper`. Needs TorchRL."""

import argparse

import gymnasium as gym
import torch
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModule
from torch.distributions import Categorical
from torchrl.collectors import Collector
from torchrl.envs import GymEnv, GymWrapper, PettingZooWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import d2d_gym
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.wrappers import PerUser, user_rows
from d2d_gym.wrappers.multiagent import parallel_env

ENV_ID, N_NETWORKS, ROLLOUT, EPOCHS, MINIBATCHES = "D2DCluster-v0", 4, 30, 4, 8

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=9_600, help="steps of a whole network to train for")
    parser.add_argument("--episodes", type=int, default=100, help="held-out episodes to score on")
    args = parser.parse_args()
    torch.manual_seed(0)

    users = PerUser(gym.make_vec(ENV_ID, num_envs=N_NETWORKS, autoreset_mode="SameStep"))
    width, choices = len(users.observation_names), users.n_candidates + 1
    network = MLP(width, choices, num_cells=[64, 64])
    logits = TensorDictModule(network, in_keys=["observation"], out_keys=["logits"])
    actor = ProbabilisticActor(
        logits, in_keys=["logits"], distribution_class=Categorical, return_log_prob=True
    )
    critic = ValueOperator(MLP(width, 1, num_cells=[64, 64]))

    def greedy(observation: dict) -> torch.Tensor:
        return network(torch.tensor(user_rows(observation, users.n_candidates))).argmax(-1)

    def score() -> float:
        result = d2d_gym.compare({"mine": greedy}, range(args.episodes), workers=1, progress=False)
        return result.values("mine").mean()

    print(f"untrained score: {score():.3f}")
    envs = GymWrapper(users, categorical_action_encoding=True)
    envs.set_seed(FIRST_TRAINING_SEED)  # lower seeds are kept for evaluation
    estimate = GAE(gamma=0.5, lmbda=0.95, value_network=critic, average_gae=True)
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-3)
    frames = {"frames_per_batch": ROLLOUT * users.num_envs, "total_frames": args.steps * users.n_users}
    for rollout in Collector(envs, actor, **frames):
        with torch.no_grad():
            batch = estimate(rollout).reshape(-1)
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(batch)).chunk(MINIBATCHES):
                losses = loss(batch[chosen])
                optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                optimiser.step()
    print(f"trained score: {score():.3f}")

    # The same weights on one episode, as one agent for the whole network and as one for each user.
    def act_for_all(seen: TensorDictBase) -> TensorDictBase:
        return seen.set("action", greedy({key: seen[key].numpy() for key in ("users", "candidates", "time")}))

    def act_for_each(seen: TensorDictBase) -> TensorDictBase:
        return seen.set(("user", "action"), network(seen["user", "observation"]).argmax(-1))

    n_steps = users.envs.scenario.n_steps
    whole = GymEnv(ENV_ID, categorical_action_encoding=True)
    played = whole.rollout(n_steps, act_for_all, auto_reset=False, tensordict=whole.reset(seed=0))
    print(f"return in GymEnv: {played['next', 'reward'].sum():.3f}")
    agents = PettingZooWrapper(parallel_env(ENV_ID, flat=True))
    played = agents.rollout(n_steps, act_for_each, auto_reset=False, tensordict=agents.reset(seed=0))
    print(f"return in PettingZooWrapper: {played['next', 'user', 'reward'].sum():.3f}")
