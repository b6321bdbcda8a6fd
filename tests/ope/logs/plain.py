"""One log in its plain form and as D4RL's arrays, to hold other forms against."""

import numpy as np
import pandas as pd
import pytest

import ope

POLICY = ope.FactoredPolicy([[0.3, 0.7]])
LIMIT = 6


def plain_frame(n_episodes=40, seed=0):
    """A walk that terminates by chance, or times out after `LIMIT` steps."""
    rng = np.random.default_rng(seed)
    rows = []
    for episode in range(n_episodes):
        state = rng.normal(size=2).astype(np.float32)
        for step in range(LIMIT):
            action = int(rng.random() < 0.6)
            after = (state + action + rng.normal(size=2)).astype(np.float32)
            terminated = bool(rng.random() < 0.2)
            rows.append(
                {
                    "episode": episode,
                    "step": step,
                    "obs": state,
                    "action": action,
                    "reward": action + rng.normal(),
                    "behavior_prob": 0.6 if action else 0.4,
                    "next_obs": after,
                    "terminated": terminated,
                    "truncated": step == LIMIT - 1 and not terminated,
                }
            )
            state = after
            if terminated:
                break
    return pd.DataFrame(rows)


def flat_arrays(frame):
    return {
        "observations": np.stack(frame["obs"]),
        "actions": frame["action"].to_numpy(copy=True),
        "rewards": frame["reward"].to_numpy(copy=True),
        "terminals": frame["terminated"].to_numpy(copy=True),
        "timeouts": frame["truncated"].to_numpy(copy=True),
        "next_observations": np.stack(frame["next_obs"]),
        "behavior_probs": frame["behavior_prob"].to_numpy(copy=True),
    }


FRAME = plain_frame()
ARRAYS = flat_arrays(FRAME)
S = len(FRAME)


def without(arrays, *names):
    return {name: values for name, values in arrays.items() if name not in names}


def estimate(log, **options):
    return ope.evaluate(log, POLICY, gamma=0.9, estimators=["PDIS"], **options)["PDIS"].value


def by_hand(frame):
    """The per-decision estimate, without the library."""
    ratios = np.where(frame["action"] == 1, 0.7, 0.3) / frame["behavior_prob"]
    weights = ratios.groupby(frame["episode"]).cumprod()
    total = (weights * frame["reward"] * 0.9 ** frame["step"]).sum()
    return pytest.approx(total / frame["episode"].nunique(), rel=1e-9)


def assert_same(log, frame):
    plain = ope.Episodes.from_frame(frame)
    for name in ("lengths", "actions", "rewards", "obs", "final_obs", "terminated", "truncated"):
        np.testing.assert_array_equal(getattr(log, name), getattr(plain, name), err_msg=name)
    assert not log.doubts
    assert estimate(log) == by_hand(frame)


def noted(log, words):
    return any(words in note for note in log.notes)


class Trap:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")
