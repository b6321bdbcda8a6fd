"""Gymnasium environments with factored actions. Importing the package registers them."""

import gymnasium

from factored_envs.checker import check_env
from factored_envs.multi_agent import from_pettingzoo
from factored_envs.product import ProductEnv
from factored_envs.tabular import TabularEnv
from factored_envs.vector import FactoredVectorEnv
from factored_envs.wrapper import FactoredWrapper

__all__ = [
    "FactoredVectorEnv",
    "FactoredWrapper",
    "ProductEnv",
    "TabularEnv",
    "check_env",
    "from_pettingzoo",
]


def _register(env_id: str, module: str, class_name: str) -> None:
    # Entry points are strings so that a spec can be stored as JSON, as Minari does.
    gymnasium.register(
        env_id,
        entry_point=f"factored_envs.{module}:{class_name}",
        vector_entry_point=f"factored_envs.{module}:make_vector",
    )


_register("FactoredBandit-v0", "bandit", "BanditEnv")
_register("FactoredChain-v0", "chain", "ChainEnv")
_register("FactoredInventory-v0", "inventory", "InventoryEnv")
_register("FactoredSysAdmin-v0", "sysadmin", "SysAdminEnv")
_register("FactoredSepsis-v0", "sepsis", "SepsisEnv")
_register("FactoredIrrigation-v0", "irrigation", "IrrigationEnv")
