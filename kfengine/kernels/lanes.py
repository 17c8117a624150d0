"""Eight doubles at a time. LLVM's own vectorizer gives up on loops as short as a filter's rows.

Indices are flat and unchecked, so an array must be contiguous and have room for all eight.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NewType

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel import models, register_default
from numba.core.extending import intrinsic

from kfengine.kernels.jit import Floats, inlined

LANES = 8
Lanes = NewType("Lanes", object)

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

if TYPE_CHECKING:
    _LANES: Any
else:

    class LanesType(types.Type):
        pass

    @register_default(LanesType)
    class _Model(models.PrimitiveModel):
        def __init__(self, manager, kind):
            super().__init__(manager, kind, _VECTOR)

    _LANES = LanesType("Lanes")

_compiled: Any = intrinsic
_HELPERS: Any = cgutils


def _spread(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, of: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), of.as_pointer())


def _peek(_: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, ir.DoubleType()))

    return types.float64(array, types.int64), code


def _load(_: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return _LANES(array, types.int64), code


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), code


def _view(_: Any, array: Any, row: Any, rows: Any, width: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        stride, item = (builder.extract_value(view.strides, axis) for axis in (0, 1))
        view.data = _HELPERS.pointer_add(builder, view.data, builder.mul(arguments[1], stride))
        view.shape, view.nitems = _HELPERS.pack_array(builder, arguments[2:]), builder.mul(*arguments[2:])
        view.strides = _HELPERS.pack_array(builder, [builder.mul(arguments[3], item), item])
        return view._getvalue()

    return array(array, types.int64, types.int64, types.int64), code


def _splat(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _c, builder, _s, arguments: _spread(builder, arguments[0])


def _times(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _c, builder, _s, arguments: builder.fmul(*arguments)


def _plus(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _c, builder, _s, arguments: builder.fadd(*arguments)


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    def code(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = _HELPERS.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(function, arguments)

    return _LANES(_LANES, _LANES, _LANES), code


def _total(_: Any, a: Any) -> Any:
    def code(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        value, half = arguments[0], LANES
        while half := half // 2:
            picks = (ir.Constant(ir.VectorType(_INDEX, half), [*range(k, k + half)]) for k in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_LANES), code


def _only(_: Any, a: Any, start: Any, stop: Any) -> Any:
    def code(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        lane = ir.Constant(ir.VectorType(ir.IntType(64), LANES), [*range(LANES)])
        low, high = (_spread(builder, bound) for bound in arguments[1:])
        inside = builder.and_(builder.icmp_signed(">=", lane, low), builder.icmp_signed("<", lane, high))
        return builder.select(inside, arguments[0], ir.Constant(_VECTOR, None))

    return _LANES(_LANES, types.int64, types.int64), code


peek: Callable[[Floats, int], float] = _compiled(_peek)
load: Callable[[Floats, int], Lanes] = _compiled(_load)
store: Callable[[Floats, int, Lanes], None] = _compiled(_store)
# The start of one row of a matrix, as a matrix of its own: (array, row, rows, width).
view: Callable[[Floats, int, int, int], Floats] = _compiled(_view)
splat: Callable[[float], Lanes] = _compiled(_splat)
times: Callable[[Lanes, Lanes], Lanes] = _compiled(_times)
plus: Callable[[Lanes, Lanes], Lanes] = _compiled(_plus)
# a b + c
fused: Callable[[Lanes, Lanes, Lanes], Lanes] = _compiled(_fused)
total: Callable[[Lanes], float] = _compiled(_total)
# Zero in every lane outside [start, stop).
only: Callable[[Lanes, int, int], Lanes] = _compiled(_only)


@inlined
def mix(weights: Floats, first: int, step: int, rows: Floats, at: int, stride: int, count: int) -> Lanes:
    """Σ weights[first + k step] · rows[at + k stride :][:8] over `count` terms: the core of each product."""
    even = odd = splat(0.0)
    while count > 1:
        even = fused(splat(peek(weights, first)), load(rows, at), even)
        odd = fused(splat(peek(weights, first + step)), load(rows, at + stride), odd)
        first, at, count = first + 2 * step, at + 2 * stride, count - 2
    if count > 0:
        even = fused(splat(peek(weights, first)), load(rows, at), even)
    return plus(even, odd)


@inlined
def copy(source: Floats, start: int, target: Floats, at: int, count: int) -> None:
    """`count` must be a multiple of eight."""
    for j in range(0, count, LANES):
        store(target, at + j, load(source, start + j))
