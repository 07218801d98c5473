"""A 32-bit dot product that compiles to vector instructions on any CPU that has them.

numba widens integers to 64 bits, which halves the lanes and keeps short loops from vectorising.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

LANES = 8


def dot_groups(
    weights: NDArray[np.int32], first: int, values: NDArray[np.int32], starts: tuple[int, ...]
) -> int:
    """The sum of weights[first + 8 * g + k] * values[starts[g] + k], wrapped to signed 32 bits.

    Both arrays are contiguous, and are indexed as if flattened.
    """
    weights, values = weights.ravel(), values.ravel()
    gathered = np.concatenate([values[start : start + LANES] for start in starts])
    return int((weights[first : first + len(gathered)] * gathered).sum(dtype=np.int32))


@overload(dot_groups, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _compiled_dot_groups(weights: Any, first: Any, values: Any, starts: Any) -> Callable[..., int]:
    return lambda weights, first, values, starts: _vector_dot(weights, first, values, starts)


@intrinsic
def _vector_dot(_: Any, weights: Any, first: Any, values: Any, starts: Any) -> Any:
    vector = ir.VectorType(ir.IntType(32), LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])
            address = builder.gep(array(context, builder, arguments[argument]).data, [index])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        total = ir.Constant(vector, None)
        for group, start in enumerate(cgutils.unpack_tuple(builder, arguments[3])):
            place = builder.add(arguments[1], ir.Constant(ir.IntType(64), LANES * group))
            total = builder.add(total, builder.mul(load(0, place), load(2, start)))
        kind = ir.FunctionType(ir.IntType(32), [vector])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.add.v8i32")
        return builder.sext(builder.call(add, [total]), ir.IntType(64))

    return types.int64(weights, types.int64, values, starts), generate
