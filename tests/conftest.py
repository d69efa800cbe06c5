import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, and BLAS threads would only fight over the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def measured():
    """The folder of other people's scans, which the repository does not hold."""
    folder = os.environ.get("NFSCAN_MEASURED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NFSCAN_MEASURED does not name the folder of measured scans")
    return Path(folder)
