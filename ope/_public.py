"""Where each name in `ope.__all__` is defined. `ope` imports this when one is first used."""

from ope.api.evaluation import check, compare, evaluate
from ope.api.exact import true_value
from ope.api.risk import return_distribution
from ope.api.studies import plot_study, policy_divergence, study
from ope.diagnostics.conditions import StructureCheck
from ope.diagnostics.verdicts import Estimate
from ope.errors import InputError
from ope.logs.collect import collect
from ope.logs.episodes import Episodes
from ope.logs.files import load
from ope.policies.adapt import as_policy
from ope.policies.deterministic import deterministic
from ope.policies.protocol import Batch, Policy
from ope.policies.sb3 import SB3Policy
from ope.policies.simple import FactoredPolicy, UniformPolicy
from ope.results.comparison import Comparison
from ope.results.difference import Difference
from ope.results.distribution import ReturnDistribution
from ope.results.result import Result
