import os
import signal

import pytest

from guest import Guest
from rig import Lab, ProxyNetwork

# So that the namespaces and processes are removed when the run is told to stop.
signal.signal(signal.SIGTERM, signal.default_int_handler)


def require_root():
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")


def open_lab():
    require_root()
    with Lab() as made:
        yield made
        # pytest shows this only for a test that failed.
        print(made.logs())


@pytest.fixture
def lab():
    """Namespaces, files and processes that last for one test."""
    yield from open_lab()


@pytest.fixture(scope="module")
def module_lab():
    """The same, for a set-up that the tests of a file share."""
    yield from open_lab()


@pytest.fixture
def network(lab):
    return ProxyNetwork(lab)


@pytest.fixture(scope="session")
def session_lab():
    yield from open_lab()


@pytest.fixture(scope="session")
def linux7(session_lab):
    """The Linux 7 guest, booted when a test first asks for it."""
    return Guest(session_lab)
