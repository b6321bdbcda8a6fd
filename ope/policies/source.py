"""Where a policy's states come from. That settles a model's wrappers and a function's labels."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import gymnasium as gym

from ope.policies.protocol import Batch, Policy
from ope.spaces import Array, Space

# An environment or a wrapper: Gymnasium's, single or vector, or Stable-Baselines3's.
AnyEnv: TypeAlias = Any

# The library classes whose methods hand observations and actions on as they are. Some write files
# or open windows, so they are never run to find that out.
PASSIVE = frozenset(
    {
        *("Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper"),
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"),
        *("Monitor", "RecordEpisodeStatistics", "VecMonitor", "ActionMasker"),
        *("HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"),
        *("RewardWrapper", "ClipReward", "NormalizeReward", "TransformReward"),
    }
)
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.")
_STEPPING = ("reset", "step", "step_async", "step_wait")


@dataclass(frozen=True, eq=False)
class Names:
    """What a log or an environment calls things."""

    factors: tuple[str, ...] = ()  # empty if they are only numbered
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of actions, by factor
    unordered: frozenset[str] = frozenset()  # the factors whose labels were given no order
    obs_columns: tuple[str, ...] = ()  # a table's own names for the observation's entries
    # The labels that entries of the observation number, by our name for the entry.
    obs_labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Source:
    """What is known of a log or an environment. Any of it may be missing."""

    action_space: Space | None
    observation_space: Space | None
    wrappers: tuple[str, ...] | None  # as `wrapper_names` gives them
    actions: Array | None = None  # (S, D) a log's
    # Some of a log's episodes, arranged for an observation space. InputError if they do not fit.
    sample: Callable[[Space | None], Batch] | None = None
    names: Names = field(default_factory=Names)


def suited_to(policy: Policy, source: Source) -> Policy:
    """The policy as it acts on this source. Models and plain forms depend on that."""
    return policy._suited_to(source) if depends_on_source(policy) else policy  # type: ignore[attr-defined]


def depends_on_source(policy: Policy) -> bool:
    # Asked of the class, so that a policy that forwards attributes to a model is not replaced.
    return hasattr(type(policy), "_suited_to")


def library_class(owner: object, method: str) -> str | None:
    """The name of the class that a method comes from, or None if it is the user's code."""
    function = getattr(getattr(owner, method), "__func__", None)
    if function is None or not function.__code__.co_qualname.endswith(f".{method}"):
        return None
    if not function.__globals__["__name__"].startswith(_LIBRARIES):
        return None
    return str(function.__code__.co_qualname.partition(".")[0])


def is_passive(wrapper: AnyEnv) -> bool:
    """Whether it resets and steps with nothing but passive library code."""
    methods = [name for name in _STEPPING if hasattr(type(wrapper), name)]
    return all(library_class(wrapper, name) in PASSIVE for name in methods)


def unwrap(env: AnyEnv) -> Iterator[AnyEnv]:
    """The wrappers from the outside in, and last what they wrap."""
    yield env
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield from unwrap(env.env)
    elif _is_a(env, "VecEnvWrapper"):
        yield from unwrap(env.venv)


def wrapper_names(env: AnyEnv) -> tuple[str, ...]:
    """The wrappers that may change observations or actions, innermost first."""
    *wrappers, core = unwrap(env)
    inner: tuple[str, ...] = ()
    if isinstance(core, gym.vector.AsyncVectorEnv):
        inner = names_in(core.call("__str__")[0])
    elif isinstance(core, gym.vector.SyncVectorEnv):
        inner = wrapper_names(core.envs[0])
    elif _is_a(core, "VecEnv"):
        inner = wrapper_names(core.envs[0]) if is_local(core) else remote_names(core)
        inner += (type(core).__name__,) if steps_its_own_way(core) else ()
    outer = [type(wrapper).__name__ for wrapper in reversed(wrappers) if not is_passive(wrapper)]
    return (*inner, *outer)


def is_local(vec_env: AnyEnv) -> bool:
    """Whether a `VecEnv` has its sub-environments at hand, in `envs`."""
    return _is_a(vec_env, "DummyVecEnv")


def steps_its_own_way(vec_env: AnyEnv) -> bool:
    """Whether the user's subclass stands between the sub-environments and the wrappers."""
    if not (is_local(vec_env) or _is_a(vec_env, "SubprocVecEnv")):
        return False
    methods = [getattr(type(vec_env), name) for name in _STEPPING]
    return not all(method.__module__.startswith(_LIBRARIES) for method in methods)


def _is_a(env: AnyEnv, name: str) -> bool:
    # By name, since importing Stable-Baselines3 takes seconds.
    return any(base.__name__ == name for base in type(env).__mro__)


def remote_names(vec_env: AnyEnv) -> tuple[str, ...]:
    """`wrapper_names` of a sub-environment in another process, which only its text shows."""
    if not _is_a(vec_env, "SubprocVecEnv"):  # it is vectorized by itself, without sub-environments
        return ()
    return names_in(vec_env.env_method("__str__", indices=0)[0])


def names_in(text: str) -> tuple[str, ...]:
    """From `<Monitor<Outer<Inner<CartPoleEnv<CartPole-v1>>>>>` or `<Outer<MyEnv instance>>`."""
    wrappers = re.sub(r"<\w+( instance|<[^<> ]*>)>+$", "<", text)
    names = re.findall(r"<(\w+)", wrappers)
    return tuple(name for name in reversed(names) if name not in PASSIVE)
