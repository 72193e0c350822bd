"""PPO on `PerUser` from top to bottom in one file, in the manner of CleanRL. Copy it and change the algorithm."""

import argparse

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

import d2d_gym
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.wrappers import PerUser, user_rows

N_NETWORKS, ROLLOUT, EPOCHS, MINIBATCHES = 4, 30, 4, 8
GAMMA, GAE_LAMBDA = (
    0.5,
    0.95,
)  # a choice of head is charged for within a few steps, so a short horizon is enough
CLIP, LEARNING_RATE = 0.2, 1e-3


def mlp(inputs: int, outputs: int) -> nn.Module:
    """Two hidden layers. All users share the weights."""
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000, help="steps of a whole network to train for")
    parser.add_argument("--episodes", type=int, default=100, help="held-out episodes to score on")
    args = parser.parse_args()
    torch.manual_seed(0)

    users = PerUser(gym.make_vec("D2DCluster-v0", num_envs=N_NETWORKS))
    width, choices = len(users.observation_names), users.n_candidates + 1
    actor, critic = mlp(width, choices), mlp(width, 1)
    parameters = [*actor.parameters(), *critic.parameters()]
    optimiser = torch.optim.Adam(parameters, LEARNING_RATE)

    def logits(rows: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        return actor(rows).masked_fill(~mask, -1e9)

    def greedy(observation: dict) -> torch.Tensor:
        rows = torch.tensor(user_rows(observation, users.n_candidates))
        return logits(rows, torch.tensor(observation["action_mask"][:, :choices] > 0)).argmax(-1)

    def score() -> float:
        result = d2d_gym.compare({"mine": greedy}, range(args.episodes), workers=1, progress=False)
        return result.values("mine").mean()

    print(f"untrained score: {score():.3f}")
    seen = users.reset(seed=FIRST_TRAINING_SEED)[0]  # lower seeds are kept for evaluation
    n_updates = args.steps // (N_NETWORKS * ROLLOUT)
    for update in range(n_updates):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / n_updates)
        with torch.no_grad():
            steps = []
            for _ in range(ROLLOUT):
                row, mask = torch.tensor(seen), torch.tensor(users.action_masks())
                policy = Categorical(logits=logits(row, mask))
                action = policy.sample()
                seen, reward, ended = users.step(action.numpy())[:3]
                if ended.any():  # all networks end together
                    seen = users.reset()[0]
                outcome = torch.tensor(reward).float(), torch.tensor(~ended)
                steps.append((row, mask, action, policy.log_prob(action), *outcome))
            rows, masks, actions, log_probs, rewards, goes_on = map(torch.stack, zip(*steps, strict=True))

            values = critic(torch.cat([rows, torch.tensor(seen)[None]])).squeeze(-1)
            advantages = rewards + GAMMA * goes_on * values[1:] - values[:-1]
            for t in reversed(range(ROLLOUT - 1)):
                advantages[t] += GAMMA * GAE_LAMBDA * goes_on[t] * advantages[t + 1]
            returns = advantages + values[:-1]
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)

        batch = [x.flatten(0, 1) for x in (rows, masks, actions, log_probs, advantages, returns)]
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(batch[0])).chunk(MINIBATCHES):
                row, mask, action, log_prob, advantage, target = (x[chosen] for x in batch)
                ratio = (Categorical(logits=logits(row, mask)).log_prob(action) - log_prob).exp()
                gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()
                optimiser.zero_grad()
                (0.5 * (critic(row).squeeze(-1) - target).square().mean() - gain).backward()
                for network in (actor, critic):
                    nn.utils.clip_grad_norm_(network.parameters(), 0.5)
                optimiser.step()
    print(f"trained score: {score():.3f}")
