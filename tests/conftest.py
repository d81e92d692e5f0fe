import os

# Tests run side by side, and idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="session")
def client():
    """Two real worker processes on loopback, for tests that leave them as they found them."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
