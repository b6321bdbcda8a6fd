"""Cross three FrozenLakes at once, and check a Dec estimate by rollouts.

The lakes end at different times. Each one's reward needs only that lake's weights.
"""

import sys

import gymnasium as gym
import numpy as np

import ope
from factored_envs import ProductEnv

names = ["north", "middle", "south"]
env = ProductEnv({name: gym.make("FrozenLake-v1", is_slippery=False) for name in names})
# The next move on a shortest path from each of the 16 cells: 0 left, 1 down, 2 right, 3 up.
moves = np.eye(4)[[1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0]]
# The last row is for a lake that has ended. Where both policies agree, no weight accrues.
behavior, target = (
    ope.FactoredPolicy([np.vstack([(1 - noise) * moves + noise / 4, np.full(4, 1 / 4)])] * 3)
    for noise in (0.5, 0.1)
)
n_episodes = 2000 if "--quick" in sys.argv else 10_000
logs = ope.collect(env, behavior, n_episodes, seed=0)
result = ope.evaluate(logs, target, estimators=["PDWIS", "DecPDWIS"])
rollouts = ope.evaluate(ope.collect(env, target, n_episodes, seed=1), target)["IS"]
print(f"{result}\n\nOn-policy rollouts: {rollouts.value:.3f} ± {rollouts.stderr:.3f}")
