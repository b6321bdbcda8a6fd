"""A pytest plugin that skips whatever needs an extra that is not installed.

Only the run on the oldest versions loads it. Anywhere else, a missing extra is a failure.
"""

import pytest

EXTRAS = {
    "torch",
    "stable_baselines3",
    "sb3_contrib",
    "minari",
    "h5py",
    "polars",
    "dask",
    "deltalake",
    "distributed",
    "moviepy",
    "pettingzoo",
}


def skip_if_extra(error):
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and str(error.name).split(".")[0] in EXTRAS:
            pytest.skip(f"needs {error.name}", allow_module_level=True)
        error = error.__cause__


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_if_extra(error)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        skip_if_extra(error)
        raise


pytest_runtest_setup = pytest_runtest_call
