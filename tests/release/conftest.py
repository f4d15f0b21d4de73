import pytest

from tests.forks.python import PYTHON
from tests.release.versions import Version, install_release


@pytest.fixture(scope="session")
def release():
    version = install_release()
    with version.python.forking():
        yield version


@pytest.fixture(scope="session")
def ours():
    return Version(PYTHON)
