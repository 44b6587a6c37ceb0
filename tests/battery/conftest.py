import pytensor
import pytest

from pymc_regimes._graph import NUMPY_MODE
from tests.battery.families import CASES, EXCUSES, POOLED_CASES

#: These show what differs between the PyMC generations; the rest wait for its slow tests under 5.
_ALWAYS = "DirichletChain-full", "SwitchingRegression-full", "SwitchingPoisson", "HiddenMarkov"


@pytest.fixture(autouse=True, scope="module")
def _without_compilers():
    """The graphs are small and many, so PyTensor's compilers would take most of the time."""
    with pytensor.config.change_flags(cxx="", mode=NUMPY_MODE):
        yield


def _marked(case):
    # The streams stand for the other laws, whose plain and full kernels are always checked.
    is_spare = bool(case.law) and not (case.law == "streams" and case.is_full)
    is_spare |= str(case).startswith("SwitchingFactor")  # NUTS takes minutes without a compiler
    marks = [] if str(case) in _ALWAYS else [pytest.mark.slow_on_pymc5]
    marks = [pytest.mark.slow] if case.is_pooled or is_spare else marks
    return pytest.param(case, id=str(case), marks=marks)


@pytest.fixture(params=list(map(_marked, CASES + POOLED_CASES)), scope="module")
def case(request):
    return request.param


def pytest_itemcollected(item):
    for (family, test), reason in EXCUSES.items():
        if item.name.startswith(f"{test}[{family}"):
            item.add_marker(pytest.mark.skip(reason))
