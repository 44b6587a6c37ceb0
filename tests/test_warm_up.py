"""``python -m pymc_regimes.warm_up``."""

import pytest

from pymc_regimes import warm_up


@pytest.mark.parametrize(
    "families", [["normal", "categorical", "find-breaks"], pytest.param([], marks=pytest.mark.slow)]
)
def test_it_goes_through_the_families(families, capsys):
    warm_up.main([*families, "--regimes", "2"])
    done = [line.split(":")[0] for line in capsys.readouterr().out.splitlines()]
    assert done == families or (not families and {"garch", "var", "logit"} < set(done))


def test_an_unknown_family_is_named(capsys):
    with pytest.raises(SystemExit):
        warm_up.main(["gaussian"])
    assert "gaussian: choose among normal" in capsys.readouterr().err
