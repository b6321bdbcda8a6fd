"""Policies: the protocol, simple policies, and Stable-Baselines3 models."""
