"""Adding up the probabilities of many Poisson or negative binomial laws, count by count."""

import numpy as np

from pymc_regimes._typing import Floats, Ints
from pymc_regimes.kernels.compiler.jit import exact_kernel


@exact_kernel
def add_laws(
    weights: Floats, a: Floats, b: Floats, negligible: float, masses: Floats, tops: Ints
) -> bool:
    """Add weighted laws, cell by law, to ``masses``; false if one reaches beyond its last count.

    Each law has ``P(k + 1) / P(k) = (a + b * k) / (k + 1)``. It is walked from its mode until
    its weighted terms are ``negligible``. ``tops`` keeps the largest count of each cell.
    """
    room = masses.shape[1]
    terms, inverses = np.empty(room), 1.0 / np.arange(1, room + 1)
    for cell in range(len(weights)):
        for i in range(weights.shape[1]):
            weight, start, slope = weights[cell, i], a[cell, i], b[cell, i]
            if weight <= negligible:
                continue
            peak, least = max((start - slope) / (1.0 - slope), 0.0), negligible / weight
            if not peak < room:
                return False
            low = high = int(peak)
            term = total = terms[high] = 1.0
            while term > least:
                if high + 1 == room:
                    return False
                term *= (start + slope * high) * inverses[high]
                high += 1
                terms[high], total = term, total + term
            term = 1.0
            while low > 0 and term > least:
                term *= low / (start + slope * (low - 1))
                low -= 1
                terms[low], total = term, total + term
            factor = weight / total
            for k in range(np.uint64(low), np.uint64(high + 1)):
                masses[cell, k] += factor * terms[k]
            tops[cell] = max(tops[cell], high)
    return True
