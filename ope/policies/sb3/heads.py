"""Read each family's action distribution from its network."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel

from ope.errors import InputError
from ope.policies.densities import Normal, SquashedNormal
from ope.policies.distributions import Categorical
from ope.policies.memory import State
from ope.spaces import ActionLayout, Array

# What `read` returns for B states, with K the sum of the factors' sizes:
#   logits    (B, K)    of each factor's sub-actions, side by side
#   greedy    (B, 1)    the best action
#   normal    (B, 2 D)  means and then standard deviations, of draws that are clipped to the bounds
#   squashed  (B, 2 D)  likewise, of draws that go through tanh
#   point     (B, D)    the deterministic action, in the environment's units
Head: TypeAlias = Literal["logits", "greedy", "normal", "squashed", "point"]


def head_of(model: Any) -> Head:
    network, space = model.policy, model.action_space
    discrete = ActionLayout.of(space).discrete
    if discrete and isinstance(space, spaces.Box):
        raise InputError(
            f"The model draws real numbers, but its action space is {space}. Train it on a "
            "MultiDiscrete space, or on a Box of floats."
        )
    if any(weights.isnan().any() for weights in network.parameters()):
        raise InputError(
            f"The {type(model).__name__} model has weights that are NaN, so its training "
            "diverged. Use an earlier checkpoint."
        )
    if hasattr(network, "get_distribution"):
        _check_predicts_from_distribution(type(network))
        return "logits" if discrete else "point" if model.use_sde else "normal"
    if hasattr(getattr(network, "actor", None), "get_action_dist_params"):
        return "point" if model.use_sde else "squashed"
    if not _defined_in(type(network), "_predict").__module__.endswith(_DETERMINISTIC):
        raise InputError(
            f"Cannot tell how {type(network).__name__} draws its actions. Write a policy with a "
            "distribution(batch) method for it."
        )
    return "greedy" if discrete else "point"


_DETERMINISTIC = (".dqn.policies", ".qrdqn.policies", ".td3.policies", ".ars.policies")


def _defined_in(cls: type, method: str) -> type:
    return next(base for base in cls.__mro__ if method in vars(base))


def _check_predicts_from_distribution(cls: type) -> None:
    if not issubclass(_defined_in(cls, "get_distribution"), _defined_in(cls, "_predict")):
        raise InputError(
            f"{cls.__name__} overrides _predict but not get_distribution, so its probabilities "
            "may not be those of its actions. Override both."
        )


def is_maskable(network: Any) -> bool:
    return any(base.__name__ == "MaskableActorCriticPolicy" for base in type(network).__mro__)


def lstm_blank(network: Any) -> State:
    """A recurrent network's memory of one episode: (1, layers, hidden) twice."""
    if not hasattr(network, "lstm_actor"):
        return {}
    zeros = np.zeros((1, network.lstm_actor.num_layers, network.lstm_actor.hidden_size), np.float32)
    return {"lstm": (zeros, zeros)}


# A network has one mode and one distribution object, which threads would overwrite for each other.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def inference(network: Any) -> Iterator[None]:
    """No gradients, dropout or batch statistics; afterwards each layer is in the mode it had."""
    with _ONE_AT_A_TIME, torch.no_grad():
        training = [module for module in network.modules() if module.training]
        if training:
            network.set_training_mode(False)
        try:
            yield
        finally:
            for module in training:
                module.training = True


def read(network: Any, head: Head, obs: Any, state: State) -> Array:
    """The head's output for a batch of observation tensors. Advances `state["lstm"]`."""
    if head == "squashed":
        mean, log_std, _ = network.actor.get_action_dist_params(obs)
        return _numpy(torch.cat([mean, log_std.exp()], 1))
    if not hasattr(network, "get_distribution"):
        actions = _numpy(network._predict(obs, deterministic=True))
        return actions.reshape(-1, 1) if head == "greedy" else _in_bounds(network, actions)
    if _has_plain_logits(network):  # building torch's distributions would add half as much again
        features = BaseModel.extract_features(network, obs, network.pi_features_extractor)
        return _numpy(network.action_net(network.mlp_extractor.forward_actor(features)))
    choice = _distribution(network, obs, state)
    if head == "point":
        return _in_bounds(network, _numpy(choice.mode()))
    parts = getattr(choice, "distributions", None) or choice.distribution
    if head == "normal":
        if type(parts) is not torch.distributions.Normal or hasattr(choice, "gaussian_actions"):
            raise InputError(
                f"The model draws from a {type(choice).__name__}, and not from a plain Gaussian. "
                "Write a policy with a distribution(batch) method for it."
            )
        return _numpy(torch.cat([parts.loc, parts.scale], 1))
    if isinstance(parts, torch.distributions.Bernoulli):
        return _numpy(torch.stack([torch.zeros_like(parts.logits), parts.logits], 2).flatten(1))
    return _numpy(torch.cat([p.logits for p in (parts if isinstance(parts, list) else [parts])], 1))


def _has_plain_logits(network: Any) -> bool:
    """Whether the library's own code turns the last layer into categorical distributions."""
    methods = ("get_distribution", "_get_action_dist_from_latent")
    classes = [type(network.action_dist), *(_defined_in(type(network), m) for m in methods)]
    return type(network.action_dist).__name__.endswith("CategoricalDistribution") and all(
        cls.__module__.startswith(("stable_baselines3.", "sb3_contrib.common.maskable."))
        for cls in classes
    )


def _distribution(network: Any, obs: Any, state: State) -> Any:
    if "lstm" not in state:
        return network.get_distribution(obs)
    before = [torch.tensor(x, device=network.device).swapaxes(0, 1) for x in state["lstm"]]
    no_starts = torch.zeros(before[0].shape[1], device=network.device)
    choice, after = network.get_distribution(obs, [x.contiguous() for x in before], no_starts)
    state["lstm"] = tuple(_numpy(x.swapaxes(0, 1)) for x in after)
    return choice


def _in_bounds(network: Any, actions: Array) -> Array:
    """As `predict` hands actions to the environment."""
    space = network.action_space
    actions = actions.reshape(-1, *space.shape)
    if network.squash_output:
        actions = network.unscale_action(actions)
    return np.asarray(np.clip(actions, space.low, space.high).reshape(len(actions), -1))


def _numpy(tensor: torch.Tensor) -> Array:
    return tensor.cpu().numpy()


def softmaxes(logits: Array, layout: ActionLayout, masks: Array | None) -> list[Categorical]:
    """Each factor's probabilities, in float64 so that small ones do not underflow."""
    edges = np.cumsum([0, *layout.sizes])
    factors = []
    for columns in map(slice, edges[:-1], edges[1:]):
        # Sub-actions along the first axis: NumPy is slow to reduce a short last one.
        scores = np.array(logits[:, columns].T, np.float64, order="C")  # (A, B)
        if masks is not None:
            allowed = masks[:, columns].T
            scores[~allowed] = -np.inf
            scores[:, ~allowed.any(axis=0)] = 0  # MaskablePPO then chooses uniformly
        scores -= scores.max(axis=0)
        torch.from_numpy(scores).exp_()  # in place, and several times faster than NumPy's
        scores /= scores.sum(axis=0)
        factors.append(Categorical.of(scores.T))
    return factors


def epsilon_greedy(best: Array, n_actions: int, epsilon: float) -> Categorical:
    """With probability `epsilon` any action, the best one included."""
    distinct, rows = np.unique(best, return_inverse=True)
    table = np.full((len(distinct), n_actions), epsilon / n_actions)
    table[np.arange(len(distinct)), distinct] += 1 - epsilon
    return Categorical(table, rows)


def normals(outputs: Array) -> list[Normal]:
    means, stds = np.split(np.array(outputs.T, np.float64, order="C"), 2)
    return [Normal(mean, std) for mean, std in zip(means, stds, strict=True)]


def squashed_normals(outputs: Array, layout: ActionLayout) -> list[SquashedNormal]:
    return list(map(SquashedNormal, normals(outputs), layout.low, layout.high))
