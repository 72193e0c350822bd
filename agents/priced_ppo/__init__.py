"""The algorithm `ppo`: learnt prices of energy, and an actor that PPO trains to correct each pair's gain."""
