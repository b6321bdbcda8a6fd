"""For training with Stable-Baselines3: a factored policy class, and callbacks that use logs.

Importing this loads torch. Saved models refer to `ope.sb3.FactoredMlpPolicy` by that name.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from copy import deepcopy
from typing import Any, TypeAlias

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, create_mlp
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn
from torch import nn

from ope.api.callback import OfflineEvalCallback
from ope.errors import InputError
from ope.logs.envs.base import View
from ope.logs.envs.vec_env import VecSubEnvs, first_view, outcome_of
from ope.logs.episodes import Episodes
from ope.logs.recorder import Recorder
from ope.policies.answers import as_distribution
from ope.policies.distributions import Distribution
from ope.policies.memory import State
from ope.policies.sb3 import heads
from ope.policies.sb3.actions import counted_from_zero
from ope.policies.sb3.wrappers import peel, raw_obs
from ope.spaces import ActionLayout, Array, Space

__all__ = ["FactoredMlpPolicy", "OfflineEvalCallback", "RecordEpisodes"]

# What one factor reads: positions in the flattened observation, or keys of a `Dict` observation.
Parts: TypeAlias = Sequence[int] | Sequence[str] | Array | int


class FactoredMlpPolicy(ActorCriticPolicy):
    """An `MlpPolicy` for PPO, A2C or TRPO in which each factor has an actor network of its own.

    A factor's network is given only the part of the observation that it reads, so the decomposed
    estimators stay unbiased for the model. The critic sees everything.

        PPO(FactoredMlpPolicy, env, policy_kwargs={"reads": [[0], [1]]})

    Args:
        reads: for each factor, a list of what it reads: positions in the flattened observation,
            or keys of a `Dict` observation. The other options are those of `MlpPolicy`.
    """

    def __init__(
        self,
        observation_space: Space,
        action_space: Space,
        lr_schedule: Schedule,
        *,
        reads: Sequence[Parts] | None = None,
        **options: Any,
    ) -> None:
        n_factors = len(ActionLayout.of(action_space))
        if not isinstance(reads, Sequence | np.ndarray) or len(reads) != n_factors:
            raise InputError(
                f"reads is {reads!r}, but {action_space} has {n_factors} factors. Say which part "
                "of the observation each one reads, as in policy_kwargs={'reads': [[0], [1, 2]]}."
            )
        is_dict = isinstance(observation_space, spaces.Dict)
        flattening = CombinedExtractor if is_dict else FlattenExtractor
        extractor = options.setdefault("features_extractor_class", flattening)
        if extractor is not flattening:
            raise InputError("A features extractor would mix the factors' parts. Leave it out.")
        if options.get("use_sde"):
            raise InputError("gSDE leaves actions without a usable density. Leave use_sde out.")
        self.reads = reads
        self._columns = _feature_columns(observation_space, reads)
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def _build(self, lr_schedule: Schedule) -> None:
        """Build the usual policy, then replace its actor with one network per factor."""
        super()._build(lr_schedule)
        layout = ActionLayout.of(self.action_space)
        # A mean or a single logit for each factor, or else a logit for each sub-action.
        one_output_each = isinstance(self.action_space, spaces.Box | spaces.MultiBinary)
        output_sizes = [1] * len(layout) if one_output_each else layout.sizes
        hidden = self.net_arch.get("pi", []) if isinstance(self.net_arch, dict) else self.net_arch
        networks = [
            nn.Sequential(*create_mlp(len(columns), size, hidden, self.activation_fn))
            for columns, size in zip(self._columns, output_sizes, strict=True)
        ]
        if self.ortho_init:  # with the library's gains
            for network in networks:
                network.apply(lambda layer: self.init_weights(layer, gain=np.sqrt(2)))
                self.init_weights(network[-1], gain=0.01)
        self.mlp_extractor.policy_net = nn.Sequential()  # no shared layers in the actor
        self.action_net = _SideBySide(networks, self._columns)
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, object]:
        return super()._get_constructor_parameters() | {"reads": self.reads}


class _SideBySide(nn.Module):
    """Runs each network on its own columns of the features, and joins their outputs."""

    def __init__(self, networks: Sequence[nn.Module], columns: list[list[int]]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.columns = columns

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        pairs = zip(self.networks, self.columns, strict=True)
        outputs = [network(features[:, columns]) for network, columns in pairs]
        return torch.cat(outputs, dim=1)


def _feature_columns(space: Space, reads: Sequence[Parts]) -> list[list[int]]:
    """Each factor's columns of the flat features, in which discrete entries are one-hot."""
    columns_of = _columns_of_parts(space)
    factor_columns = []
    for d, parts in enumerate(reads):
        names = np.ravel(parts).tolist()
        # By exact type, since True and 1.0 would pass for the position 1.
        known = all(type(name) in (int, str) and name in columns_of for name in names)
        if not names or not known:
            is_dict = isinstance(space, spaces.Dict)
            choices = list(columns_of) if is_dict else f"0 to {len(columns_of) - 1}"
            raise InputError(
                f"reads[{d}] is {parts!r}. Give one or more of {choices}, the parts of {space}."
            )
        columns: list[int] = []
        for name in names:
            columns += columns_of[name]
        factor_columns.append(columns)
    return factor_columns


def _columns_of_parts(space: Space) -> dict[int | str, range]:
    """The columns of the flat features that each key or position of the observation fills."""
    subspaces = space.values() if isinstance(space, spaces.Dict) else [space]
    if any(map(is_image_space, subspaces)):
        raise InputError(f"FactoredMlpPolicy reads no images, but {space} has one.")
    widths: dict[int | str, int]
    if isinstance(space, spaces.Dict):
        widths = {key: spaces.flatdim(part) for key, part in space.items()}
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        widths = dict(enumerate(ActionLayout.of(space).sizes))
    else:
        widths = dict.fromkeys(range(spaces.flatdim(space)), 1)

    columns = {}
    start = 0
    for name, width in widths.items():
        columns[name] = range(start, start + width)
        start += width
    return columns


class RecordEpisodes(BaseCallback):
    """Log the training run of an on-policy algorithm.

    Each action is logged with the probabilities that it had when it was taken. Observations and
    rewards are raw, and an episode that is still running is left out. Discrete actions are logged
    as they were sent: counted from 0, whatever the space's start.

        recorder = RecordEpisodes()
        model.learn(10_000, callback=recorder)
        logs = recorder.episodes()
    """

    def __init__(self) -> None:
        super().__init__()
        self._recorder: Recorder | None = None
        self._raw_env: VecEnv | None = None  # beneath the wrappers that prepare observations
        self._view = View(None, None)  # what each sub-environment shows before the next step
        # For each sub-environment, whether its current episode was seen from the start.
        self._seen_from_start = np.empty(0, bool)
        self._last_timestep = -1  # the model's count of steps, when it last called
        self._raw_step: VecEnvStepReturn | None = None  # the last one, if wrappers change it
        self._cleanup = ExitStack()  # puts the environment back as it was

    def episodes(self) -> Episodes:
        """The episodes that have ended so far."""
        if self._recorder is None or not self._recorder.finished.any():
            raise InputError(
                "No episode has ended yet. Pass this as model.learn(..., callback=...), and train "
                "for at least one whole episode."
            )
        return self._recorder.episodes()

    def _on_training_start(self) -> None:
        self._cleanup.close()  # a run that raised did not reach its end
        self._check_model()
        sub_envs = VecSubEnvs(self.training_env)
        sub_envs.action_space = counted_from_zero(sub_envs.action_space)
        raw_env = peel(self.training_env).env
        if self._recorder is None:
            self._recorder = Recorder(sub_envs)
            self._raw_env = raw_env
            self._seen_from_start = np.zeros(sub_envs.size, bool)
        elif raw_env is not self._raw_env:
            raise InputError("This callback has logged another environment. Make a new one.")

        # Running episodes continue from an earlier `learn`, unless it reset or we missed steps.
        at_start = np.array(self.model._last_episode_starts, bool)
        missed_steps = self.model.num_timesteps != self._last_timestep
        if at_start.all() or missed_steps:
            self._recorder.abandon(np.arange(sub_envs.size))
            self._seen_from_start = at_start
            self._view = first_view(raw_env, raw_obs(self.training_env, self.model._last_obs))
        self._cleanup.enter_context(sub_envs.copying_endings())
        if raw_env is not self.training_env:
            self._keep_raw_steps(raw_env)

    def _check_model(self) -> None:
        name = type(self.model).__name__
        if not isinstance(self.model, OnPolicyAlgorithm):
            raise InputError(
                f"RecordEpisodes is for on-policy algorithms such as PPO, not {name}. Log the "
                "trained model with ope.collect."
            )
        self._head = heads.head_of(self.model.policy, name)
        if self._head == "point":
            raise InputError(
                f"This {name} model uses gSDE, whose noise lasts from step to step, so that its "
                "actions have no usable density. Train it with use_sde=False."
            )

    def _keep_raw_steps(self, env: VecEnv) -> None:
        """Copy each step on its way to the wrappers, which change it beyond recovery."""
        step_wait = env.step_wait

        def step_wait_and_copy() -> VecEnvStepReturn:
            step = step_wait()
            self._raw_step = deepcopy(step)
            return step

        # One more wrapper would upset EvalCallback, which compares the layers of two environments.
        # So an attribute hides the method until training ends.
        vars(env)["step_wait"] = step_wait_and_copy
        self._cleanup.callback(vars(env).pop, "step_wait", None)

    def _on_step(self) -> bool:
        recorder = self._recorder
        assert recorder is not None
        assert self._raw_env is not None
        rollout = self.locals  # the variables of the model's `collect_rollouts`
        step = (rollout["new_obs"], rollout["rewards"], rollout["dones"], rollout["infos"])
        outcome = outcome_of(self._raw_env, *(self._raw_step or step))
        masks = recorder.checked_masks(rollout.get("action_masks"))
        taken = rollout.get("clipped_actions", rollout["actions"])
        positions = _as_positions(taken, recorder.layout)
        choice = self._choice(recorder.layout, masks)
        self._check_choice(choice, recorder.layout, masks)
        recorder.add(self._seen_from_start, self._view, masks, choice, positions, outcome)

        self._seen_from_start = self._seen_from_start | outcome.terminated | outcome.truncated
        self._view = outcome.view
        self._last_timestep = self.model.num_timesteps
        return True

    def _choice(self, layout: ActionLayout, masks: Array | None) -> Distribution:
        """What the step's actions were drawn from. No update has come between."""
        network = self.model.policy
        state = self._lstm_state()
        with heads.inference(network):
            outputs = heads.read(network, self._head, self.locals["obs_tensor"], state)
        if layout.discrete:
            return as_distribution(heads.softmaxes(outputs, layout, masks), len(outputs), layout)
        return as_distribution(heads.normals(outputs), len(outputs), layout)

    def _lstm_state(self) -> State:
        """A recurrent actor's state before the step, which is zeros where an episode starts."""
        lstm_states = getattr(self.model, "_last_lstm_states", None)
        if lstm_states is None:
            return {}
        continues = 1 - self.locals["episode_starts"][:, None, None]
        parts = [part.swapaxes(0, 1) * continues for part in lstm_states.pi]  # (B, layers, hidden)
        return {"lstm": tuple(part.cpu().numpy() for part in parts)}

    def _check_choice(
        self, choice: Distribution, layout: ActionLayout, masks: Array | None
    ) -> None:
        """Training draws through `forward`, which a subclass may have made another policy."""
        drawn = _as_positions(self.locals["actions"], layout)  # before any clipping
        theirs = self.locals["log_probs"].cpu().numpy().ravel()
        ours = choice.group_log_prob(drawn, tuple(range(len(layout))))
        agree = np.isclose(ours, theirs, rtol=1e-3, atol=1e-2)
        if masks is not None:  # the library's own is wrong where a factor has no allowed action
            for mask in layout.split_by_factor(masks):
                agree |= ~mask.any(axis=1)
        if not agree.all():
            raise InputError(
                f"{type(self.model.policy).__name__} drew an action with log-probability "
                f"{theirs[~agree][0]:.4g} in forward, which its get_distribution does not give. "
                "Make the two agree."
            )

    def _on_training_end(self) -> None:
        self._cleanup.close()
        self._raw_step = None


def _as_positions(actions: Array, layout: ActionLayout) -> Array:
    """(B, D) from a model's actions."""
    return np.array(actions, layout.low.dtype).reshape(len(actions), -1)
