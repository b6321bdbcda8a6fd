"""`ope` imports its libraries only when there is work for them."""

import pytest

import ope
from tests.programs import python

LIBRARIES = {"numpy", "pandas", "pyarrow", "scipy", "gymnasium", "torch", "sklearn", "matplotlib"}


def test_help_and_usage_errors_import_no_numerical_library(tmp_path):
    program = """
import sys
from ope.cli import main
assert main(["--version"]) == main(["--help"]) == main(["evaluate", "--help"]) == 0
assert main(["evaluate", "log.csv", "--gama", "1"]) == 2
print(*sys.modules, file=sys.stderr)
"""
    loaded = set(python("-c", program, cwd=tmp_path).stderr.split())
    assert "ope.cli.commands" in loaded
    assert not loaded & LIBRARIES


def test_names_and_submodules_are_found_before_they_are_imported(tmp_path):
    program = """
import ope
assert set(ope.__all__) <= set(dir(ope))
assert ope.learners.NeuralQ and ope.estimators.PointEstimate
from ope import *
assert Episodes is ope.logs.episodes.Episodes
"""
    python("-c", program, cwd=tmp_path)


@pytest.mark.parametrize("name", ["evalute", "no.such", "__wrapped__"])
def test_an_unknown_name_is_an_attribute_error(name):
    with pytest.raises(AttributeError, match=name):
        getattr(ope, name)
