"""The prior of `SwitchingGLM`."""

from dataclasses import dataclass, fields
from typing import Any

from pymc_regimes.inputs import require_between, require_pair

_PAIRS = "variance", "nu", "shape", "precision", "kappa", "dispersion", "gaps"


@dataclass(frozen=True, kw_only=True)
class GLMPrior:
    """The prior of `SwitchingGLM`, or of one stream. Fields left as None follow the data's scale.

    Parameters
    ----------
    coef_mean, coef_scale : float or one per coefficient, optional
        Each coefficient is ``Normal(coef_mean, coef_scale**2)`` on the scale of the link. If only
        ``coef_scale`` is given, the means are zero. A dict sets only the coefficients that it
        names, each to one value or one for each regime. The intercept of angles is von Mises, with
        the concentration ``1 / coef_scale**2``.
    variance : (a, b), optional
        ``sigma**2 ~ InverseGamma(a, b)``, in the normal, Student and lognormal families.
    nu, shape, precision, kappa, dispersion, gaps : (a, b), optional
        The parameter of that name is ``Gamma(a, rate=b)``.
    mass : (mean, sd), optional
        The normal prior on the log odds of a mass at zero or one, at the average predictors.

    Examples
    --------
    >>> pr.GLMPrior(coef_mean={"intercept": [-1.0, 1.0]}, shape=(2, 1)).shape
    (2.0, 1.0)
    """

    coef_mean: Any = None
    coef_scale: Any = None
    variance: tuple[float, float] | None = None
    nu: tuple[float, float] | None = None
    shape: tuple[float, float] | None = None
    precision: tuple[float, float] | None = None
    kappa: tuple[float, float] | None = None
    dispersion: tuple[float, float] | None = None
    gaps: tuple[float, float] | None = None
    mass: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in _PAIRS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_pair(name, getattr(self, name)))
        if self.mass is not None:
            if not isinstance(self.mass, tuple | list) or len(self.mass) != 2:
                raise ValueError(f"mass must be a pair (mean, sd), not {self.mass!r}.")
            require_between("The mean in mass", self.mass[0], -float("inf"))
            require_between("The sd in mass", self.mass[1])

    @property
    def given(self) -> list[str]:
        """The fields that are set."""
        return [x.name for x in fields(self) if getattr(self, x.name) is not None]
