import os
from pathlib import Path

import pytest

# Test workers share the cores, and threads within each would fight over them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party reference data, which is not part of the repository."""
    folder = os.environ.get("OPE_REFERENCE_DATA")
    if not folder:
        pytest.skip("OPE_REFERENCE_DATA is not set")
    return Path(folder)
