"""Where a ray crosses a strip of lines, for all of them at once in vector registers.

It is the arithmetic of `projector_plain`, written as LLVM instructions: the compiler's own vector
code for it takes longer than the tracing that it serves.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from torchpwp._kernels.simd import address, intrinsic, shuffle

STRIP = 32
_DOUBLES = ir.VectorType(ir.DoubleType(), STRIP)
_INTEGERS = ir.VectorType(ir.IntType(32), STRIP)


@intrinsic
def cross(_: Any, pixels: Any, shares: Any, ray: Any, length: Any) -> Any:
    """`ray` is (position on the first line, slope, sharpness), and `length` is that of a line.

    `pixels` gets the near neighbour's index in the strip, and `shares` the weights of the near and
    the far one in turn. Outside the image, all the weight goes to the line's border.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def everywhere(number: Any) -> Any:
            single = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            return shuffle(builder, single, single, [0] * STRIP)

        def clamp(values: Any, top: Any) -> Any:
            zero = _DOUBLES(0.0)
            values = builder.select(builder.fcmp_ordered(">", values, zero), values, zero)
            return builder.select(builder.fcmp_ordered("<", values, top), values, top)

        def write(array_type: Any, array: Any, vector: Any) -> None:
            first = address(context, builder, array_type, array, ir.IntType(32)(0), vector.type)
            builder.store(vector, first, align=4)

        start, slope, sharpness = map(everywhere, cgutils.unpack_tuple(builder, args[2]))
        line, half = everywhere(args[3]), _DOUBLES(0.5)
        steps = _DOUBLES([float(step) for step in range(STRIP)])
        position = builder.fadd(start, builder.fmul(steps, slope))
        position = clamp(position, builder.fsub(line, _DOUBLES(2.0)))
        near = builder.fptosi(position, _INTEGERS)
        past_edge = builder.fsub(builder.fsub(position, half), builder.sitofp(near, _DOUBLES))
        far = clamp(builder.fadd(builder.fmul(past_edge, sharpness), half), _DOUBLES(1.0))
        if shares.dtype == types.float32:
            far = builder.fptrunc(far, ir.VectorType(ir.FloatType(), STRIP))
        in_turn = (step + side for step in range(STRIP) for side in (0, STRIP))
        lines = builder.fptosi(builder.fmul(steps, line), _INTEGERS)
        write(pixels, args[0], builder.add(near, lines))
        write(shares, args[1], shuffle(builder, builder.fsub(far.type(1.0), far), far, in_turn))

    return types.void(pixels, shares, ray, types.float64), emit
