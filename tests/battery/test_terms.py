"""Wherever a family takes predictors, factors and formulas are the columns made by hand."""

import numpy as np
import pymc as pm
import pytest

from tests.battery.families import BY_HAND, FORMULA, RAW, parameters_of
from tests.battery.fitting import scores

N_LATER = 3


def test_a_formula_is_its_columns_before_and_after_the_fit(case):
    arguments = case.tables.keys() & {"X", "Z"}
    if not (arguments and case.is_full):
        pytest.skip("It has no predictors, or its full form stands for it.")
    rows, found, values = {"observed": case.observed} | case.tables, [], {}
    plain = {"select": False} if "select" in parameters_of(case.family) else {}
    for past, new in ((BY_HAND[:-N_LATER], BY_HAND), (FORMULA(RAW[:-N_LATER]), RAW)):
        given = {name: x[:-N_LATER] for name, x in rows.items()} | dict.fromkeys(arguments, past)
        model = case.build(**given, **plain)
        values = values or dict(
            zip((rv.name for rv in model.free_RVs), pm.draw(model.free_RVs, 1, 0), strict=True)
        )
        later = {name: x[-N_LATER:] for name, x in (rows | dict.fromkeys(arguments, new)).items()}
        later["later"] = later.pop("observed")
        found.append(scores(pm.do(model, values), None, **later))
    assert np.isfinite(found[0][-N_LATER:]).all()
    np.testing.assert_allclose(*found, atol=1e-9)
