"""Gymnasium environments with factored actions. Importing the package registers them."""

import gymnasium

from factored_envs.vector import FactoredVectorEnv

__all__ = ["FactoredVectorEnv"]


def _register(env_id: str, module: str, class_name: str) -> None:
    # Entry points are strings so that a spec can be stored as JSON, as Minari does.
    gymnasium.register(
        env_id,
        entry_point=f"factored_envs.{module}:{class_name}",
        vector_entry_point=f"factored_envs.{module}:make_vector",
    )


_register("FactoredBandit-v0", "bandit", "BanditEnv")
_register("FactoredChain-v0", "chain", "ChainEnv")
