"""Eight floats side by side, as a type for compiled loops.

The recursions are too short and too dependent for a compiler to vectorise by itself. LLVM maps this
type onto whatever registers the processor has. This is the only file that writes LLVM. It uses numba's low-level
extension API, whose ``context`` is not promised to stay as it is, so pyproject.toml bounds numba's version.
"""

import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

# The decorator drops a function's first argument, which numba's own annotations do not say.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_LANES = ir.VectorType(ir.IntType(32), WIDTH)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="streamhawk.vector")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def padded(size: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-size // WIDTH) * WIDTH


def _constant(value: float, kind: ir.VectorType = _FLOATS) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _vector:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_constant(0.0), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, _LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f64", fnty=kind), args)


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Define a binary function lane by lane. One operand may be a scalar."""

    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: _vector if _vector in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    for operands in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *operands)(lower)


def larger(a: Any, b: Any) -> Any:
    """The larger value in each lane."""
    return max(a, b)


def equal(a: Any, b: Any) -> Any:
    """1 in the lanes that are equal, and 0 in the others."""
    return float(a == b)


def shifted(a: Any, b: Any) -> Any:
    """Each lane of ``a`` moved to the next, with ``b`` in the first."""
    return b


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(shifted, lambda builder, a, b: builder.shuffle_vector(a, b, ir.Constant(_LANES, [WIDTH, *range(WIDTH - 1)])))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(equal, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("==", a, b), _FLOATS))


@intrinsic
def fill(typing: Any, value: Any) -> Any:
    """The same value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(context, builder, args[0], signature.args[0])

    return _vector(value), emit


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Read from a C-contiguous float array at a flat index. Bounds are the caller's business."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Write to a C-contiguous float array at a flat index. Bounds are the caller's business."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector), emit


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        while len(values) > 1:
            values = [combine(builder, a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]

    return intrinsic(lambda typing, value: (types.float64(_vector), emit))


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

# Beyond this, decay() is exactly 0. It is past the horizon of every order, and far from subnormal numbers.
CUTOFF = 200.0


@intrinsic
def decay(typing: Any, value: Any) -> Any:
    """``exp(−x)`` to two units in the last place, for ``−CUTOFF ≤ x < CUTOFF``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return _call(builder, "fmuladd", a, b, c)

        # Adding 1.5 · 2⁵² rounds to an integer, which then sits in the low bits, ready to become an exponent.
        magic = _constant(1.5 * 2.0**52 + 1023)
        rounded = fused(args[0], _constant(-1.4426950408889634), magic)
        steps = builder.fsub(magic, rounded)
        rest = fused(steps, _constant(0.6931471803691238), builder.fneg(args[0]))
        rest = fused(steps, _constant(1.9082149292705877e-10), rest)
        # The Taylor series as even and odd halves, which the processor runs side by side.
        square = builder.fmul(rest, rest)
        factorials = [1.0]
        for k in range(1, 14):
            factorials.append(factorials[-1] * k)
        even, odd = _constant(1 / factorials[12]), _constant(1 / factorials[13])
        for k in range(10, -1, -2):
            even = fused(even, square, _constant(1 / factorials[k]))
            odd = fused(odd, square, _constant(1 / factorials[k + 1]))
        power = builder.shl(builder.bitcast(rounded, _INTEGERS), _constant(52, _INTEGERS))
        result = builder.fmul(fused(odd, rest, even), builder.bitcast(power, _FLOATS))
        return builder.select(builder.fcmp_ordered("<", args[0], _constant(CUTOFF)), result, _constant(0.0))

    return _vector(_vector), emit


@intrinsic
def logarithm(typing: Any, value: Any) -> Any:
    """``log x`` to eleven digits, for finite ``x ≥ 1``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def bits(number: float) -> Any:
            return _constant(struct.unpack("<q", struct.pack("<d", number))[0], _INTEGERS)

        # Write x = m · 2ᵏ with m between √½ and √2. Then log m = 2 artanh z, where z = (m − 1)/(m + 1) is small.
        whole, shift = builder.bitcast(args[0], _INTEGERS), _constant(52, _INTEGERS)
        power = builder.lshr(builder.sub(whole, bits(math.sqrt(0.5))), shift)
        rest = builder.bitcast(builder.sub(whole, builder.shl(power, shift)), _FLOATS)
        steps = builder.fsub(builder.bitcast(builder.or_(power, bits(2.0**52)), _FLOATS), _constant(2.0**52))
        z = builder.fdiv(builder.fsub(rest, _constant(1.0)), builder.fadd(rest, _constant(1.0)))
        square, series = builder.fmul(z, z), _constant(2 / 13)
        for k in range(11, 0, -2):
            series = _call(builder, "fmuladd", series, square, _constant(2 / k))
        return _call(builder, "fmuladd", steps, _constant(math.log(2)), builder.fmul(series, z))

    return _vector(_vector), emit
