"""Normal or Student noise about a line, and amounts whose logarithm has normal noise."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pymc as pm

from pymc_regimes._typing import Fields, Floats, Tensor
from pymc_regimes.blocks.contract import Block
from pymc_regimes.blocks.glm import Law, normal_law
from pymc_regimes.blocks.glm.normal import RegressionBlock
from pymc_regimes.blocks.sharing import DEFAULT_NU, add_nu
from pymc_regimes.blocks.specification import Prior
from pymc_regimes.inputs import Data
from pymc_regimes.kernels.compiler.jit import kernel
from pymc_regimes.likelihoods.glm.block import StreamBlock
from pymc_regimes.likelihoods.glm.stream import Built, Family, LinkScales, Stream
from pymc_regimes.likelihoods.glm.supports import Positives, Reals

_LARGEST_LOG = 100.0


@dataclass(frozen=True, eq=False)
class NormalStream(RegressionBlock, StreamBlock):
    moment_keys: ClassVar = Block.moment_keys

    @property
    def orders(self) -> list[str]:
        return super(StreamBlock, self).orders


@kernel
def _lognormal_moments(batch: Fields) -> None:
    variance = min(batch.parameters[0] ** 2, _LARGEST_LOG)
    batch.mean = np.exp(batch.eta[0] + variance / 2)
    batch.sd = batch.mean * np.sqrt(np.expm1(variance))


@dataclass(frozen=True, eq=False)
class LognormalStream(StreamBlock):
    """Its kernels take the logarithms."""

    def response(self, y: Floats) -> Floats:
        return np.log(y)

    def law(self) -> Law:
        return replace(normal_law.LAW, moments=_lognormal_moments, log_base=np.negative)

    def labelled(self, name: str) -> str:
        """A summary's own "sigma" is the sd of the amounts."""
        return super().labelled("sigma of log" if name == "sigma" else name)


def _add_line_and_sigma(stream: Stream) -> tuple[Tensor, Tensor]:
    scales = stream.measure(np.array, "variance")
    mu = stream.add_line(LinkScales.of(scales), has_units=True)
    variance = stream.prior.variance or (1.0, 0.1 * scales.noise**2)
    return mu, stream.add_noise(Prior("InverseGamma", *variance, is_of_square=True), scales.sd)


def _add_normal(stream: Stream) -> Built:
    return Built(pm.Normal.dist(*_add_line_and_sigma(stream)), stream.block(NormalStream))


def _add_student(stream: Stream) -> Built:
    mu, sigma = _add_line_and_sigma(stream)
    nu = add_nu(stream.builder, "student", stream.prior.nu or DEFAULT_NU)
    return Built(pm.StudentT.dist(nu, mu=mu, sigma=sigma), stream.block(NormalStream))


def _add_lognormal(stream: Stream) -> Built:
    stream.builder.data = Data(np.log(stream.data.values), stream.data.labels)
    return Built(pm.LogNormal.dist(*_add_line_and_sigma(stream)), stream.block(LognormalStream))


NORMAL = Family(_add_normal, Reals, "sigma", ("variance",))
STUDENT = Family(_add_student, Reals, "sigma", ("variance", "nu"))
LOGNORMAL = Family(_add_lognormal, Positives, "sigma", ("variance",), edges=(0.0,))
