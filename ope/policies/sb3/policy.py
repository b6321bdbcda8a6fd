"""A Stable-Baselines3 model as a policy."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import special

from ope.errors import InputError
from ope.policies.protocol import Batch
from ope.policies.sb3.loading import load_model
from ope.spaces import ActionLayout


class SB3Policy:
    """The stochastic policy of a PPO or A2C model, or of its zip, which must be trusted."""

    has_memory = False

    def __init__(self, model: Any) -> None:
        self.model = load_model(Path(model)) if isinstance(model, str | os.PathLike) else model
        name = type(self.model).__name__
        if name not in ("PPO", "A2C") or self.model.use_sde or self.model.get_vec_normalize_env():
            raise InputError(f"This {name} model is not supported. Use a plain PPO or A2C model.")
        self.action_space = self.model.action_space
        self.observation_space = self.model.observation_space
        self.description = f"{name}, stochastic"
        self._layout = ActionLayout.of(self.action_space)

    def distribution(self, batch: Batch) -> list[Any]:
        import torch
        from scipy.stats import norm

        network = self.model.policy
        training = network.training
        network.set_training_mode(False)
        try:
            with torch.no_grad():
                heads = network.get_distribution(network.obs_to_tensor(batch.obs)[0]).distribution
        finally:
            network.set_training_mode(training)
        if not self._layout.discrete:
            means, stds = (x.detach().double().cpu().numpy().T for x in (heads.loc, heads.scale))
            return [norm(mean, std) for mean, std in zip(means, stds, strict=True)]
        if isinstance(self.action_space, spaces.MultiBinary):
            logits = heads.logits.double().cpu().numpy()
            return [special.expit(np.outer(column, [-1, 1])) for column in logits.T]
        heads = heads if isinstance(heads, list) else [heads]
        return [head.logits.double().softmax(1).cpu().numpy() for head in heads]
