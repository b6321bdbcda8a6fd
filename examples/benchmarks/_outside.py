"""The problems in other people's environments, by name, in two halves.

Estimators are developed on the first half. The second is run only to report on them.
"""

from _outside_agents import SPEAKER_LISTENER, SPREAD
from _outside_games import BLACKJACK, OBSTACLES
from _outside_popgym import HIGHER_LOWER, POLE, POLE_VELOCITIES, REPEAT_PREVIOUS
from _outside_problem import Problem
from _outside_tables import (
    clinicians,
    halfway_to_optimal,
    icu_optimal,
    icu_sepsis,
    icu_uniform,
    text_game,
)
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

DEVELOPMENT: dict[str, Problem] = {
    "icu-flat": icu_sepsis("icu", clinicians, halfway_to_optimal, flat=True),
    "icu-5x5": icu_sepsis("icu", clinicians, halfway_to_optimal, flat=False),
    "icu-uniform": icu_sepsis("icu-uniform", icu_uniform, icu_optimal, flat=True),
    "higher-lower": HIGHER_LOWER,
    "spread": SPREAD,
    "pole": POLE,
    "taxi": text_game(
        "taxi",
        lambda: TaxiEnv(is_rainy=True),
        horizon=200,
        gamma=0.99,
        behavior_epsilon=0.3,
        target_epsilon=0.05,
        n_episodes=1000,
    ),
}

HELD_OUT: dict[str, Problem] = {
    "frozen-lake": text_game(
        "frozen-lake",
        lambda: FrozenLakeEnv(map_name="8x8"),
        horizon=200,
        gamma=0.99,
        behavior_epsilon=0.3,
        target_epsilon=0.05,
        n_episodes=800,
    ),
    "cliff-walking": text_game(
        "cliff-walking",
        lambda: CliffWalkingEnv(is_slippery=True),
        horizon=200,
        gamma=0.99,
        behavior_epsilon=0.3,
        target_epsilon=0.05,
        n_episodes=500,
    ),
    "blackjack": BLACKJACK,
    "repeat-previous": REPEAT_PREVIOUS,
    "speaker-listener": SPEAKER_LISTENER,
    "pole-velocities": POLE_VELOCITIES,
    "obstacles": OBSTACLES,
}

PROBLEMS = DEVELOPMENT | HELD_OUT
