"""General learners: unmodified Stable-Baselines3 algorithms that hold no formula of the task."""
