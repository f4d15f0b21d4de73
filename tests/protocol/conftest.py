import pytest

from poplar.protocol.terms import PROTOCOLS
from tests.protocol.parties import Pair


@pytest.fixture(scope="module", params=PROTOCOLS, ids=lambda number: f"protocol {number}")
def protocol(request):
    """Every `Pair` that is made meanwhile speaks this protocol."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pair, "protocol", request.param)
        yield request.param
