"""Learn from the logged episodes of `priced` with d3rlpy's CQL. See docs/how-to/integrations.md."""

import argparse
import os
import tempfile

import d3rlpy
import numpy as np

import d2d_gym
from d2d_gym.offline import export_per_user
from d2d_gym.wrappers import user_rows

N_CANDIDATES = 4

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logged", type=int, default=10, help="episodes in the dataset")
    parser.add_argument("--steps", type=int, default=2_000, help="gradient steps")
    parser.add_argument("--episodes", type=int, default=100, help="held-out episodes to score on")
    args = parser.parse_args()
    d3rlpy.seed(0)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["MINARI_DATASETS_PATH"] = folder  # without this, datasets stay in ~/.minari/datasets
        export_per_user("priced", "d2d/priced-users-v0", args.logged, n_candidates=N_CANDIDATES)
        dataset, env = d3rlpy.datasets.get_minari("d2d/priced-users-v0")

    cql = d3rlpy.algos.DiscreteCQLConfig(
        gamma=0.5,
        learning_rate=1e-3,
        batch_size=128,
        target_update_interval=200,
        observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(
            mean=(rows := np.concatenate([episode.observations for episode in dataset.episodes])).mean(
                axis=0
            ),
            std=rows.std(axis=0),
        ),
    ).create()
    cql.build_with_env(env)

    def greedy(observation: dict) -> np.ndarray:
        return cql.predict(user_rows(observation, N_CANDIDATES))

    def score() -> float:
        result = d2d_gym.compare({"cql": greedy}, range(args.episodes), workers=1, progress=False)
        return result.values("cql").mean()

    print(f"trajectories: {len(dataset.episodes)}")
    print(f"untrained score: {score():.3f}")
    no_logs = d3rlpy.logging.NoopAdapterFactory()
    cql.fit(dataset, args.steps, n_steps_per_epoch=args.steps, logger_adapter=no_logs, show_progress=False)
    print(f"trained score: {score():.3f}")
