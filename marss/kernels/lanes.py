"""Pointers, and arithmetic on four numbers at once, for use inside kernels.

The compiler's own vectoriser wraps each loop in checks and remainders that cost more than the
work itself on a 4 x 4 or 13 x 13 matrix. The state is therefore padded with zeros to a multiple
of LANES, and the inner loops say what they mean. LLVM lowers these operations to whatever the
processor has.
"""

from __future__ import annotations

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from marss.kernels.field import element
from marss.kernels.jit import instruction

LANES = 4
Pointer: TypeAlias = Any  # to float64; supports p[i] and p + n, without bounds
Lanes: TypeAlias = Any  # four float64; supports +, - and *

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


def padded(size: int) -> int:
    """Round a size up to a whole number of lanes."""
    return -(-size // LANES) * LANES


class _PointerType(types.CPointer):
    def __init__(self) -> None:
        super().__init__(types.float64)
        self.name = "marss.Pointer"


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("marss.Lanes")


_pointer, _lanes = _PointerType(), _LanesType()
register_model(_PointerType)(models.PointerModel)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda p, n: _pointer if p == _pointer and isinstance(n, types.Integer) else None


@lower_builtin(operator.add, _PointerType, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


def _arithmetic(function: Any, instruction: str) -> None:
    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda a, b: _lanes if a == b == _lanes else None

    @lower_builtin(function, _LanesType, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, LANES)(picks))


@instruction
def at(typing: Any, array: Any, index: Any) -> Any:
    """Point to the start of array[index], for an array of floats in a Struct."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return element(context, builder, array, args[0], [args[1]])

    return _pointer(array, types.int64), lower


@instruction
def load(typing: Any, p: Any) -> Any:
    """Read p[0:4]."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], _VECTOR.as_pointer()), align=8)

    return _lanes(_pointer), lower


@instruction
def store(typing: Any, p: Any, value: Any) -> Any:
    """Write p[0:4]."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(_pointer, _lanes), lower


@instruction
def splat(typing: Any, number: Any) -> Any:
    """Repeat a number in every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(types.float64), lower


@instruction
def total(typing: Any, value: Any) -> Any:
    """Add the lanes up."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        v = args[0]
        v = builder.fadd(v, _shuffle(builder, v, v, [2, 3, 0, 1]))
        v = builder.fadd(v, _shuffle(builder, v, v, [1, 0, 3, 2]))
        return builder.extract_element(v, _INDEX(0))

    return types.float64(_lanes), lower


@instruction
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Turn the four rows of a 4 x 4 tile into its four columns."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        top = [_shuffle(builder, args[0], args[1], [k, k + 4, k + 2, k + 6]) for k in (0, 1)]
        bottom = [_shuffle(builder, args[2], args[3], [k, k + 4, k + 2, k + 6]) for k in (0, 1)]
        columns = [
            _shuffle(builder, top[k], bottom[k], [half, half + 1, half + 4, half + 5])
            for half in (0, 2)
            for k in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_lanes, LANES)(_lanes, _lanes, _lanes, _lanes), lower
