"""Wrap Gymnasium's FrozenLake, split its action in two, and check a Dec estimate by rollouts.

This lake has a shore (G) along one diagonal and open water (H) along another. Its four moves are
a heading (left or down; right or up) and an axis. Only the heading changes the distance to either
diagonal, so the reward is the heading's, and DecPDWIS can drop the axis's weights.
"""

import sys

import gymnasium as gym

import ope
from factored_envs import FactoredWrapper

lake = [[{3: "G", -3: "H"}.get(column - row, "F") for column in range(21)] for row in range(21)]
lake[10][10] = "S"  # no wall is within reach of ten steps
env = FactoredWrapper(
    gym.make("FrozenLake-v1", desc=lake, max_episode_steps=10),
    abstractions=lambda cell: [cell % 21 - cell // 21, 0],
    sub_rewards=lambda cell, action, reward, next_cell, info: [reward, 0],
    factor_names=["heading", "axis"],
    action_sizes=[2, 2],
)
n_episodes = 2000 if "--quick" in sys.argv else 10_000
target = ope.FactoredPolicy([[0.3, 0.7], [0.1, 0.9]])
logs = ope.collect(env, ope.UniformPolicy(env.action_space), n_episodes, seed=0)
result = ope.evaluate(logs, target, estimators=["PDWIS", "DecPDWIS"])
rollouts = ope.evaluate(ope.collect(env, target, n_episodes, seed=1), target)["IS"]
print(f"{result}\n\nOn-policy rollouts: {rollouts.value:.3f} ± {rollouts.stderr:.3f}")
