"""Parallel tempering, for modes that fitted proposals cannot reach.

Replicas of the state run with their densities raised to falling powers, where modes merge,
and neighbours swap places. Odd and even pairs take turns, so that a replica keeps its
direction along the ladder (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_regimes._typing import Fields, Floats
from pymc_regimes.kernels.compiler.jit import exact_kernel
from pymc_regimes.kernels.compiler.record import Program, Record, run
from pymc_regimes.kernels.numerics.random import accepts
from pymc_regimes.sampling.engine.engine import Engine
from pymc_regimes.sampling.engine.moves import copy

_POINTS_AT_THE_TOP = 8.0  # what the data are worth at the lowest power
_FIRST_RUNGS, _MOST_RUNGS, _TRIALS = 10, 24, (40, 80, 160)


@exact_kernel
def temper(own: Fields) -> None:
    """Sweep every heated replica, and propose one round of swaps."""
    shared, powers, replicas = own.shared, own.powers, own.replicas
    gains = np.zeros(powers.size)  # in log likelihood, from taking the partner's power
    copy(shared.values, replicas[0])
    own.turn = 1 - own.turn
    for rung in range(powers.size):
        partner = rung + 1 if (rung + own.turn) % 2 == 0 else rung - 1
        copy(replicas[rung], shared.values)
        own.power = powers[rung]
        if rung:
            run(own.sweep)
            copy(shared.values, replicas[rung])
        if 0 <= partner < powers.size:
            gains[rung] = -run(shared.likelihood)
            own.power = powers[partner]
            gains[rung] += run(shared.likelihood)
    for rung in range(own.turn, powers.size - 1, 2):
        if accepts(shared.rng, gains[rung] + gains[rung + 1]):
            for i in range(replicas.shape[1]):
                replicas[rung, i], replicas[rung + 1, i] = replicas[rung + 1, i], replicas[rung, i]
        else:
            own.rejections[rung] += 1.0
    own.power = 1.0
    copy(replicas[0], shared.values)


class Ladder(NamedTuple):
    """The powers, from one downwards; the replicas' states; and each pair's rejected swaps."""

    powers: Floats
    replicas: Floats
    rejections: Floats

    def program(self, engine: Engine) -> Program:
        own = {"shared": engine.shared, "power": engine.power, "turn": 0} | self._asdict()
        return Program([(temper, Record(sweep=engine.sweep(is_collapsed=True), **own))])


def tune_ladder(engine: Engine, states: list[Floats]) -> Ladder:
    """Space the powers so that neighbours swap about half of the time."""
    n_points = sum(np.isfinite(sampler.series.y).sum() for sampler in engine.samplers)
    powers = np.geomspace(1, min(_POINTS_AT_THE_TOP / max(n_points, 1), 0.3), _FIRST_RUNGS)
    replicas = np.resize(states, (powers.size, states[0].size))
    for n_trials in _TRIALS:
        ladder = Ladder(powers, replicas, np.zeros(powers.size - 1))
        program = ladder.program(engine) + engine.sweep(is_collapsed=True)
        for _ in range(n_trials):
            program()
            engine.progress.tick()
        barrier = np.r_[0, np.cumsum(2 * ladder.rejections / n_trials + 0.01)]
        places = np.linspace(0, barrier[-1], min(ceil(2 * barrier[-1]) + 1, _MOST_RUNGS))
        powers = np.exp(np.interp(places, barrier, np.log(powers)))
        replicas = replicas[np.rint(np.interp(places, barrier, range(barrier.size))).astype(int)]
    return Ladder(powers, replicas, np.zeros(powers.size - 1))
