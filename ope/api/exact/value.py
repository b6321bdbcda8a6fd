"""`true_value`: choose the cheapest exact method, or refuse."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice

import numpy as np

from ope.api.exact import forward
from ope.api.exact.published import Environment, NoExactValue, find_tables
from ope.api.exact.read import read_tables
from ope.api.exact.tables import FactorTables, JointTables
from ope.api.options import check_gamma
from ope.logs.collect import make_vector
from ope.policies.adapt import as_policy
from ope.policies.distributions import Distribution
from ope.policies.protocol import Batch, Policy, ask, describe, has_memory
from ope.policies.simple import FactoredPolicy, UniformPolicy
from ope.policies.source import Names, Source, suited_to, wrapper_names
from ope.spaces import ActionLayout, Array

# A step costs the square of this in multiplications: about a second.
MAX_JOINT_STATES = 100_000


def true_value(env: Environment | str, policy: object, *, gamma: float = 1.0) -> float:
    """The exact expected discounted return of a policy, time limit included.

    A `UniformPolicy` or `FactoredPolicy` on independent factors is solved factor by factor, at any
    size. Anything else is solved over joint states, up to 100,000 of them; for a policy that lists
    joint actions, states squared times joint actions may reach 10^10. Larger problems are refused
    at once.

    Args:
        env: an environment that publishes `tables`, a vector environment, or an id.
        policy: any policy without memory, or a Stable-Baselines3 model.
        gamma: the discount. The first step is not discounted.
    """
    check_gamma(gamma)
    return true_values(env, as_policy(policy), [gamma])[0]


def true_values(env: Environment | str, policy: Policy, gammas: Sequence[float]) -> list[float]:
    """`true_value` at several discounts, for the cost of one."""
    _refuse_memory(policy)
    if isinstance(env, str):
        with closing(make_vector(env, 1)) as made:
            return true_values(made, policy, gammas)
    published = find_tables(env)
    layout = ActionLayout.of(published.action_space)
    names = Names(published.factors or layout.names)
    source = Source(
        published.action_space, published.observation_space, wrapper_names(env), names=names
    )
    policy = suited_to(policy, source)
    _refuse_memory(policy)  # which the wrappers of its training may have given it
    tables = read_tables(published, layout)
    horizon = published.tables["horizon"]
    rewards = list(islice(_expected_rewards(tables, policy, layout), horizon))
    return [_discounted_sum(rewards, float(gamma)) for gamma in gammas]


def _refuse_memory(policy: Policy) -> None:
    if has_memory(policy):
        raise NoExactValue(
            f"There is no exact value for {describe(policy)}, which remembers earlier steps."
        )


def _discounted_sum(rewards: Sequence[float], gamma: float) -> float:
    return math.fsum(gamma**t * reward for t, reward in enumerate(rewards))


def _expected_rewards(
    tables: FactorTables | JointTables, policy: Policy, layout: ActionLayout
) -> Iterator[float]:
    """Each step's expected reward, by the cheapest method that fits. It may never stop."""

    def choose(step: int, states: Array) -> Distribution:
        size = states.shape[-1]
        obs, abstractions = tables.observe(states)
        batch = Batch(np.full(size, step), np.arange(size), _obs=obs, _abstractions=abstractions)
        return ask(policy, batch, layout)

    if isinstance(tables, JointTables):
        return forward.over_listed_states(tables, choose)
    coupled = any(factor.neighbors for factor in tables.factors)
    if not coupled and _reads_own_factor(policy):
        return forward.by_factor(tables, choose)

    n_states = math.prod(tables.sizes)
    if n_states > MAX_JOINT_STATES:
        reason = "influence one another" if coupled else "are not chosen by a FactoredPolicy"
        raise NoExactValue(
            f"The {len(layout)} factors {reason}, so an exact value needs every joint state, and "
            f"there are about 10^{math.log10(n_states):.1f}: the limit is {MAX_JOINT_STATES:,}."
        )
    # One state is enough to learn whether the policy lists joint actions.
    likeliest_start = np.array([[factor.start.argmax()] for factor in tables.factors])  # (D, 1)
    lists_joint_actions = choose(0, likeliest_start).joint is not None
    n_joint = math.prod(layout.sizes) if lists_joint_actions else 1
    if n_states**2 * n_joint > MAX_JOINT_STATES**2:
        raise NoExactValue(
            f"The policy lists {n_joint:,} joint actions in each of {n_states:,} joint states, but "
            f"states squared times joint actions has the limit {MAX_JOINT_STATES**2:,}."
        )
    return forward.over_all_factors(tables, choose, n_joint)


def _reads_own_factor(policy: Policy) -> bool:
    """Whether each sub-action is sure to depend on nothing but its own factor's state."""
    # Judged by the method and not the class, since a subclass may override it.
    method = getattr(policy.distribution, "__func__", None)
    return method in (UniformPolicy.distribution, FactoredPolicy.distribution)
