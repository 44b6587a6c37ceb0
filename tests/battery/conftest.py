import pytensor
import pytest

from pymc_regimes._graph import NUMPY_MODE
from tests.battery.families import CASES, EXCUSES


@pytest.fixture(autouse=True, scope="module")
def _without_compilers():
    """The graphs are small and many, so PyTensor's compilers would take most of the time."""
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


@pytest.fixture(params=CASES, ids=str, scope="module")
def case(request):
    return request.param


def pytest_itemcollected(item):
    for (family, test), reason in EXCUSES.items():
        if item.name.startswith(f"{test}[{family}"):
            item.add_marker(pytest.mark.skip(reason))
