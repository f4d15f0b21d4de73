import pytest

from tests.release.versions import ROOT, Version, install_release


@pytest.fixture(scope="session")
def release():
    return install_release()


@pytest.fixture(scope="session")
def ours():
    return Version(ROOT)
