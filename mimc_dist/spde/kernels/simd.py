"""SIMD vectors as Numba types, so that kernels read as scalar code and run on eight samples.

    Lanes    eight float64, with arithmetic; a scalar operand is broadcast
    Bits     eight uint64, with bitwise operations
    Mask     the result of comparing Lanes, for `where`
    Rows     a pointer to Lanes: `rows[k]` is row k, and `rows + k` points at it
    Numbers  a pointer to float64 or int64, likewise

Nothing is left to LLVM's loop vectoriser, which gives up without a word. LLVM maps the vectors
to whatever the processor has: one AVX-512 register, two AVX2 or four NEON.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mimc_dist.spde.kernels.layout import WIDTH

# These exist only inside compiled code, where Numba checks them and mypy cannot.
Lanes: TypeAlias = Any
Bits: TypeAlias = Any
Rows: TypeAlias = Any
Numbers: TypeAlias = Any
Record: TypeAlias = Any


class _LlvmType(types.Type):  # type: ignore[misc]
    """A Numba type that is exactly one LLVM type. Pointers name their `element`."""

    def __init__(self, name: str, llvm: Any, element: Any = None) -> None:
        super().__init__(name)
        self.llvm, self.element = llvm, element


@register_model(_LlvmType)
class _LlvmDataModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, native: _LlvmType) -> None:
        super().__init__(manager, native, native.llvm)


_DOUBLE, _INT64, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_LANES = _LlvmType("Lanes", ir.VectorType(_DOUBLE, WIDTH))
_BITS = _LlvmType("Bits", ir.VectorType(_INT64, WIDTH))
_MASK = _LlvmType("Mask", ir.VectorType(ir.IntType(1), WIDTH))
_ROWS = _LlvmType("Rows", _LANES.llvm.as_pointer(), _LANES)
_NUMBERS = _LlvmType("Numbers", _DOUBLE.as_pointer(), types.float64)
_INTEGERS = _LlvmType("Integers", _INT64.as_pointer(), types.int64)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if given == wanted:
        return value
    if wanted not in (_LANES, _BITS):
        return context.cast(builder, value, given, wanted)
    scalar = context.cast(builder, value, given, types.float64 if wanted == _LANES else types.int64)
    first = builder.insert_element(wanted.llvm(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


def _lowering(parameters: tuple[Any, ...], emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        typed = zip(values, signature.args, parameters, strict=True)
        return emit(builder, *(_convert(context, builder, *each) for each in typed))

    return lower


def _function(result: Any, parameters: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic with one to three `parameters`, whose LLVM code `emit` writes."""
    lower = _lowering(parameters, emit)
    if len(parameters) == 1:
        return intrinsic(lambda _, a: (result(a), lower))
    if len(parameters) == 2:
        return intrinsic(lambda _, a, b: (result(a, b), lower))
    return intrinsic(lambda _, a, b, c: (result(a, b, c), lower))


def _operator(symbols: Any, vector: _LlvmType, result: _LlvmType, emit: Callable[..., Any]) -> None:
    """Define a binary operator between two vectors, or a vector and a scalar."""

    def typer(a: Any, b: Any) -> Any:
        fits = all(side == vector or isinstance(side, types.Number) for side in (a, b))
        return result if fits and vector in (a, b) else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for sides in ((vector, vector), (vector, types.Number), (types.Number, vector)):
            lower_builtin(symbol, *sides)(_lowering((vector, vector), emit))


def _instruction(word: str, *leading: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, word)(*leading, *values, **options)


# "contract" lets a * b + c be one instruction. Nothing is ever reordered.
for _name, _word in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _symbols = getattr(operator, _name), getattr(operator, f"i{_name}")
    _operator(_symbols, _LANES, _LANES, _instruction(_word, flags=["contract"]))
for _name, _word in {"lt": "<", "le": "<=", "gt": ">", "eq": "=="}.items():
    _operator([getattr(operator, _name)], _LANES, _MASK, _instruction("fcmp_ordered", _word))
_operator([operator.ne], _LANES, _MASK, _instruction("fcmp_unordered", "!="))
_operator([operator.eq], _BITS, _MASK, _instruction("icmp_unsigned", "=="))
for _name in ("add", "sub", "mul", "and_", "or_", "xor", "lshift", "rshift"):
    _word = {"lshift": "shl", "rshift": "lshr"}.get(_name, _name)
    _operator([getattr(operator, _name)], _BITS, _BITS, _instruction(_word))

type_callable(operator.neg)(lambda _: lambda a: _LANES if a == _LANES else None)
lower_builtin(operator.neg, _LANES)(_lowering((_LANES,), _instruction("fneg")))


def _pointer(pointer: _LlvmType) -> Any:
    """Define indexing and offsets, and return the function that casts an address to `pointer`."""

    def store(builder: Any, base: Any, offset: Any, value: Any) -> None:
        builder.store(value, builder.gep(base, [offset]))

    def define(symbol: Any, result: Any, emit: Callable[..., Any], *value: Any) -> None:
        def typer(a: Any, b: Any) -> Any:
            return result if a == pointer and isinstance(b, types.Integer) else None

        type_callable(symbol)(lambda _: (lambda a, b, c: typer(a, b)) if value else typer)
        lower = _lowering((pointer, types.int64, *value), emit)
        lower_builtin(symbol, pointer, types.Integer, *[types.Any] * len(value))(lower)

    define(operator.add, pointer, lambda builder, base, offset: builder.gep(base, [offset]))
    define(operator.getitem, pointer.element, lambda b, base, at: b.load(b.gep(base, [at])))
    define(operator.setitem, types.none, store, pointer.element)
    return _function(pointer, (types.int64,), lambda builder, a: builder.inttoptr(a, pointer.llvm))


rows, numbers, integers = _pointer(_ROWS), _pointer(_NUMBERS), _pointer(_INTEGERS)


def record_at(dtype: np.dtype[np.void]) -> Any:
    """The function (address, position) -> the record there, in an array of `dtype`."""

    def emit(builder: Any, address: Any, position: Any) -> Any:
        offset = builder.mul(position, _INT64(dtype.itemsize))
        record = ir.ArrayType(ir.IntType(8), dtype.itemsize)
        return builder.inttoptr(builder.add(address, offset), record.as_pointer())

    return _function(numba.from_dtype(dtype), (types.int64, types.int64), emit)


@intrinsic  # type: ignore[untyped-decorator]
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the routine at `address` with a tuple of integers and pointers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        typed = zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        words = [
            builder.ptrtoint(v, _INT64) if isinstance(kind, _LlvmType) else v for kind, v in typed
        ]
        function = ir.FunctionType(ir.VoidType(), [_INT64] * len(words))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), words)

    return types.none(address, arguments), lower


def _sum_of_lanes(builder: Any, value: Any) -> Any:
    for half in (WIDTH >> halving for halving in range(1, WIDTH.bit_length())):
        partners = ir.VectorType(_INT32, WIDTH)([lane ^ half for lane in range(WIDTH)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, partners))
    return builder.extract_element(value, _INT32(0))


def _llvm_function(word: str, vector: _LlvmType = _LANES, element: str = "f64") -> Any:
    def emit(builder: Any, value: Any) -> Any:
        kind, name = ir.FunctionType(vector.llvm, [vector.llvm]), f"llvm.{word}.v{WIDTH}{element}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _function(vector, (vector,), emit)


sqrt, absolute, floor, ceil = map(_llvm_function, ("sqrt", "fabs", "floor", "ceil"))
sum_of_lanes = _function(types.float64, (_LANES,), _sum_of_lanes)
where = _function(_LANES, (_MASK, _LANES, _LANES), _instruction("select"))
broadcast = _function(_LANES, (_LANES,), lambda _, value: value)
broadcast_bits = _function(_BITS, (_BITS,), lambda _, value: value)
reversed_bits = _llvm_function("bitreverse", _BITS, "i64")
as_bits = _function(_BITS, (_LANES,), lambda builder, a: builder.bitcast(a, _BITS.llvm))
from_bits = _function(_LANES, (_BITS,), lambda builder, a: builder.bitcast(a, _LANES.llvm))
#: `counting_from(n)` is n, n + 1, ... across the lanes.
_COUNTING = _BITS.llvm(list(range(WIDTH)))
counting_from = _function(_BITS, (_BITS,), lambda builder, a: builder.add(a, _COUNTING))
#: Views rows as single numbers: lane j of row k is element `k * WIDTH + j`.
each_lane = _function(_NUMBERS, (_ROWS,), lambda builder, a: builder.bitcast(a, _NUMBERS.llvm))
