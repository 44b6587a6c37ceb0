"""The whole battery, for a family that the package does not export. See `test_new_law.py`."""

import pytest

from tests.battery.families import Case
from tests.battery.test_data import *  # noqa: F403
from tests.battery.test_fits import *  # noqa: F403
from tests.battery.test_kernels import *  # noqa: F403
from tests.battery.test_kernels import forms_of


def fixtures_of(likelihood):
    """Give the fixtures ``case`` and ``form``, for the likelihood with all its options."""
    own = Case(likelihood, is_full=True)

    @pytest.fixture(scope="module")
    def case():
        return own

    @pytest.fixture(scope="module", params=list(forms_of([own])))
    def form(request):
        return request.param

    return case, form
