"""Choosing the class that suits a series' hidden state."""

from typing import Any

from pymc_regimes._typing import Tensor
from pymc_regimes.distributions.kim import KimEmission
from pymc_regimes.distributions.process import RegimeRV
from pymc_regimes.posterior.fit.continuous_fit import KalmanFit
from pymc_regimes.posterior.fit.draws import Posterior
from pymc_regimes.posterior.fit.kim_fit import KimFit
from pymc_regimes.posterior.fit.regime_fit import Fit
from pymc_regimes.posterior.fit.series_fit import SeriesFit


def _reader(rv: Tensor) -> Any:
    if not isinstance(rv.owner.op, RegimeRV):
        return KalmanFit
    structure = rv.owner.op.structure
    own = structure.blocks[1] and structure.blocks[1].reader()
    return own or (KimFit if isinstance(structure.emission, KimEmission) else Fit)


def open_fit(posterior: Posterior, rv: Tensor, steps: int = 0, **new: Any) -> SeriesFit:
    """Give a series the draws as they are."""
    return _reader(rv)(posterior, rv, steps, **new)


def open_regimes(posterior: Posterior, rv: Tensor, **new: Any) -> Fit:
    """Open a series by its regimes, with its own class if that is a kind of `Fit`."""
    reader = _reader(rv)
    return (reader if issubclass(reader, Fit) else Fit)(posterior, rv, **new)
