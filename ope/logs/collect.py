"""Run a policy in an environment, and log what happens."""

import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ope.errors import InputError
from ope.logs.envs.base import Env, SubEnvs
from ope.logs.envs.single import SingleEnv
from ope.logs.envs.vector import AnyVectorEnv, VectorSubEnvs
from ope.logs.episodes import Episodes
from ope.logs.limits import MAX_EPISODE_STEPS
from ope.logs.recorder import Recorder
from ope.logs.scoring import suited_to_log
from ope.policies.adapt import as_policy
from ope.policies.fit import check_spaces
from ope.policies.protocol import Batch, Policy, ask
from ope.policies.source import Names, Source, suited_to
from ope.spaces import map_tree

# How many sub-environments an id gets: in its own vector form, and stepped one by one.
_MAX_NATIVE_ENVS = 10_000
_MAX_SYNC_ENVS = 16


def collect(
    env: Any,
    policy: Any,
    n_episodes: int,
    *,
    seed: int | None = None,
    max_steps: int = MAX_EPISODE_STEPS,
    progress: Callable[[int], None] | None = None,
) -> Episodes:
    """Log `n_episodes` whole episodes of a policy, with the probabilities of its actions.

    Args:
        env: a Gymnasium environment, a vector environment in any autoreset mode, an id, or a
            Stable-Baselines3 `VecEnv`, which is logged as it is beneath `VecNormalize`,
            `VecFrameStack` and `VecTransposeImage`.
        policy: any policy, a Stable-Baselines3 model, or the path of a zip that you trust.
        seed: seeds the environment and the policy, with independent streams.
        max_steps: an episode that is still running after this many steps is an error.
        progress: called with the number of episodes finished so far.
    """
    for name, count in (("n_episodes", n_episodes), ("max_steps", max_steps)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more, or None.")
    policy = as_policy(policy)
    if not isinstance(env, str):
        return _collect(env, policy, n_episodes, seed, max_steps, progress)
    with closing(make_vector(env, n_episodes)) as made:
        return _collect(made, policy, n_episodes, seed, max_steps, progress)


def make_vector(env_id: str | EnvSpec, n_episodes: int, **kwargs: Any) -> AnyVectorEnv:
    """A vector environment for an id, as wide as is useful for `n_episodes`."""
    try:
        first = gym.make(env_id, **kwargs)
    except (gym.error.Error, ImportError, TypeError) as error:
        raise InputError(
            f"Cannot make the environment {env_id!r}: {error} If a package registers it, write "
            "'package:Id', as in 'factored_envs:FactoredChain-v0'."
        ) from error
    first.close()
    if _has_vector_form(first, env_id, kwargs):
        return gym.make_vec(env_id, num_envs=min(n_episodes, _MAX_NATIVE_ENVS), **kwargs)
    num_envs = min(n_episodes, _MAX_SYNC_ENVS)
    return gym.make_vec(env_id, num_envs, vectorization_mode="sync", **kwargs)


def _has_vector_form(env: Env, env_id: str | EnvSpec, kwargs: dict[str, Any]) -> bool:
    """Whether the id has a vector form of its own, without preprocessing that `env` lacks."""
    if env.spec is None or env.spec.vector_entry_point is None or env.spec.additional_wrappers:
        return False
    with closing(gym.make_vec(env_id, **kwargs)) as vector:
        same_observations = vector.single_observation_space == env.observation_space
        return same_observations and vector.single_action_space == env.action_space


def _as_sub_envs(env: object, policy: Policy) -> SubEnvs:
    if isinstance(env, gym.vector.VectorEnv):
        return VectorSubEnvs(env)
    if isinstance(env, gym.Env):
        return SingleEnv(env)
    # Whoever holds a VecEnv has imported its library, and nobody else should wait for torch.
    library = sys.modules.get("stable_baselines3.common.vec_env")
    if library is not None and isinstance(env, library.VecEnv):
        from ope.logs.envs.vec_env import VecSubEnvs, check_wrappers

        check_wrappers(env, policy)
        return VecSubEnvs(env)
    raise InputError(f"{env!r} is not an environment. Pass a Gymnasium environment or its id.")


def _collect(
    env: object,
    given: Policy,
    n_episodes: int,
    seed: int | None,
    max_steps: int,
    progress: Callable[[int], None] | None,
) -> Episodes:
    envs = _as_sub_envs(env, given)
    recorder = Recorder(envs)
    names = Names(recorder.factors)
    source = Source(envs.action_space, envs.observation_space, envs.wrappers, names=names)
    policy = suited_to(given, source)
    check_spaces(policy, envs.action_space, envs.observation_space)
    layout = recorder.layout
    # Each one's share is fixed beforehand: taking the first to finish would favor short episodes.
    quota = np.full(envs.size, n_episodes // envs.size)
    quota[: n_episodes % envs.size] += 1
    env_seeds, policy_seeds = np.random.SeedSequence(seed).spawn(2)
    env_seed = int(env_seeds.generate_state(1)[0] >> 1)  # 31 bits
    rng = np.random.default_rng(policy_seeds)
    episode_ids = np.arange(envs.size)

    with envs.copying_endings():
        view = envs.reset(env_seed)
        active = quota > 0
        while active.any():
            masks = recorder.checked_masks(envs.action_masks())
            # The policy gets copies, so that it cannot change the log.
            obs = map_tree(np.copy, view.obs)
            abstractions = recorder.split_views(map_tree(np.copy, view.abstractions))
            batch = Batch(recorder.steps.copy(), episode_ids, masks, obs, abstractions)
            choice = ask(policy, batch, layout)
            positions = choice.sample(rng, envs.size)
            outcome = envs.step(layout.to_env(layout.values(positions)))

            ended = recorder.add(active & outcome.acted, view, masks, choice, positions, outcome)
            if ended and progress:
                progress(int(recorder.finished.sum()))
            if recorder.steps.max() >= max_steps:
                raise InputError(
                    f"An episode has not ended after {max_steps:,} steps. Wrap the environment in "
                    "gymnasium.wrappers.TimeLimit, or raise max_steps."
                )
            view = outcome.view
            active = recorder.finished < quota
            # To a policy with memory, a step that is not logged is an episode of its own.
            episode_ids = episode_ids + envs.size * (recorder.steps == 0)
    log = recorder.episodes()
    # Only now are there observations, which can show that a model was trained on another scale.
    doubts = getattr(suited_to_log(given, log), "doubts", ())
    return replace(log, notes=(*log.notes, *doubts)) if doubts else log
