"""Stable-Baselines3 models as policies. Every module here loads torch."""
