"""Many copies of one recursion, side by side in vector registers.

A loop whose length numba does not know spends longer getting ready than working on so few.
"""

from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_regimes._typing import Floats
from pymc_regimes.kernels.compiler.jit import inlined

#: Lanes come in groups of this many.
GROUP = 16
_LANES = ir.VectorType(ir.DoubleType(), GROUP)


def zeros(*shape: int) -> Floats:
    """Make room, from Python, that starts on a cache line, so that no load straddles two."""
    memory = np.zeros(prod(shape) + 8)
    return memory[-(memory.ctypes.data // 8) % 8 :][: prod(shape)].reshape(shape)


@intrinsic
def _mix_group(_: Any, out: Any, to: Any, adds: Any, factor: Any, values: Any, source: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def place(i: int, offset: Any) -> Any:
            data = context.make_array(signature.args[i])(context, builder, args[i]).data
            return builder.bitcast(builder.gep(data, [offset]), _LANES.as_pointer())

        single = builder.insert_element(_LANES(None), args[3], ir.IntType(32)(0))
        factors = builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), GROUP)(None))
        target, flags = place(0, args[1]), ("contract",)
        product = builder.fmul(builder.load(place(4, args[5]), align=8), factors, flags=flags)
        with builder.if_else(args[2]) as (adding, setting):
            with adding:
                total = builder.fadd(builder.load(target, align=8), product, flags=flags)
                builder.store(total, target, align=8)
            with setting:
                builder.store(product, target, align=8)
        return context.get_dummy_value()

    return types.void(out, types.intp, types.boolean, types.float64, values, types.intp), codegen


@inlined
def mix(
    out: Floats, to: int, adds: bool, factor: float, values: Floats, source: int, n_lanes: int
) -> None:
    """Set ``out[to:]`` to ``factor * values[source:]``, or add that, in whole groups of lanes."""
    for lane in range(0, n_lanes, GROUP):
        _mix_group(out, to + lane, adds, factor, values, source + lane)
