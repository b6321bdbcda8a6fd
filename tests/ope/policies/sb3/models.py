"""Small models of every family."""

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces

PAIR = spaces.MultiDiscrete([2, 3])
FOUR = spaces.Discrete(4)
BITS = spaces.MultiBinary(5)
BOX = spaces.Box(np.float32([0, -1]), np.float32([10, 0.5]))
OFF_POLICY = ("DQN", "QRDQN", "SAC", "TQC", "CrossQ", "TD3", "DDPG")


def build(name, env, policy=None, *, shake=0.4, policy_kwargs=(), **settings):
    """An untrained model, whose weights are shaken so that its choice depends on the state."""
    algorithm = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    network = {"net_arch": [8], **dict(policy_kwargs)}
    kind = "MultiInput" if isinstance(env.observation_space, spaces.Dict) else "Mlp"
    if name == "RecurrentPPO":
        kind += "Lstm"
        network |= {"lstm_hidden_size": 6, "n_lstm_layers": 2}
    if name in OFF_POLICY:
        defaults = {"buffer_size": 500, "learning_starts": 16, "batch_size": 16}
    elif name == "ARS":
        defaults = {}
    else:
        defaults = {"n_steps": 16} | ({} if name == "A2C" else {"batch_size": 16})
        defaults |= {"n_epochs": 2} if name.endswith("PPO") else {}
    policy = policy or f"{kind}Policy"
    model = algorithm(policy, env, seed=0, policy_kwargs=network, **defaults | settings)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights += shake * torch.randn_like(weights)
    return model


def saved(model, folder):
    model.save(folder / "model")
    return folder / "model.zip"


def own_log_probs(model, obs, actions, **masks):
    """(B,) what an on-policy model itself says."""
    flat = isinstance(model.action_space, spaces.Discrete)
    actions = torch.tensor(actions[:, 0] if flat else actions, dtype=torch.float32)
    with torch.no_grad():
        tensors = model.policy.obs_to_tensor(obs)[0]
        return model.policy.evaluate_actions(tensors, actions, **masks)[1].numpy()
