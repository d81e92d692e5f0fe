"""The interpreter of formulas: a register machine whose every instruction is a loop over rows.

Decoding costs a few cycles for up to 256 values, so a formula runs about as fast as if it had
been compiled, and a new formula or constant compiles nothing.
"""

import math
from collections.abc import Callable

from mimc_dist.spde.kernels import elementary, simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.layout import CHUNK, FIRST_RARE, INSTRUCTION, PROGRAM, WIDTH, Op
from mimc_dist.spde.kernels.simd import Lanes, Record, Rows, call, numbers, rows, where

_program, _instruction = simd.record_at(PROGRAM), simd.record_at(INSTRUCTION)


@inlined
def _smaller(a: Lanes, b: Lanes) -> Lanes:
    return where(b != b, b, where(b < a, b, a))


@merged
def _map(function: Callable[[Lanes], Lanes], out: Rows, a: Rows, count: int) -> None:
    for i in range(count):
        out[i] = function(a[i])


def run_rare_operation(op: int, out: int, a: int, b: int, c: int, count: int) -> None:
    """Run one of the slower, rarer opcodes, kept apart so that the common ones decode quickly."""
    if op < Op.pow:
        _logical(op, rows(out), rows(a), rows(b), rows(c), count)
    else:
        _transcendental(op, rows(out), rows(a), rows(b), count)


@merged
def _transcendental(op: int, out: Rows, a: Rows, b: Rows, count: int) -> None:
    span = range(count)
    if op == Op.exp:
        _map(elementary.exp, out, a, count)
    elif op == Op.expm1:
        _map(elementary.expm1, out, a, count)
    elif op == Op.log:
        _map(elementary.log, out, a, count)
    elif op == Op.log1p:
        _map(elementary.log1p, out, a, count)
    elif op == Op.pow:
        for i in span:
            out[i] = elementary.power(a[i], b[i])
    elif op == Op.tan:
        for i in span:
            out[i] = elementary.sin(a[i]) / elementary.cos(a[i])
    elif op == Op.atan:
        _map(elementary.atan, out, a, count)
    elif op == Op.asin:
        for i in span:
            out[i] = elementary.atan(a[i] / simd.sqrt((1.0 - a[i]) * (1.0 + a[i])))
    elif op == Op.acos:
        for i in span:
            out[i] = 2.0 * elementary.atan(simd.sqrt((1.0 - a[i]) / (1.0 + a[i])))
    elif op == Op.sinh:
        _map(elementary.sinh, out, a, count)
    elif op == Op.cosh:
        _map(elementary.cosh, out, a, count)
    elif op == Op.tanh:
        _map(elementary.tanh, out, a, count)
    elif op == Op.asinh:
        _map(elementary.asinh, out, a, count)
    elif op == Op.erf:  # the one function left to libm
        for i in range(count * WIDTH):
            simd.each_lane(out)[i] = math.erf(simd.each_lane(a)[i])


@merged
def _logical(op: int, out: Rows, a: Rows, b: Rows, c: Rows, count: int) -> None:
    span = range(count)
    if op == Op.min:
        for i in span:
            out[i] = _smaller(a[i], b[i])
    elif op == Op.max:
        for i in span:
            out[i] = -_smaller(-a[i], -b[i])
    elif op == Op.less:
        for i in span:
            out[i] = where(a[i] < b[i], 1.0, 0.0)
    elif op == Op.less_equal:
        for i in span:
            out[i] = where(a[i] <= b[i], 1.0, 0.0)
    elif op == Op.equal:
        for i in span:
            out[i] = where(a[i] == b[i], 1.0, 0.0)
    elif op == Op.not_equal:
        for i in span:
            out[i] = where(a[i] != b[i], 1.0, 0.0)
    elif op == Op.where:
        for i in span:
            out[i] = where(a[i] != 0.0, b[i], c[i])
    elif op == Op.sign:
        for i in span:
            out[i] = where(a[i] > 0.0, 1.0, where(a[i] < 0.0, -1.0, a[i]))
    elif op == Op.floor:
        _map(simd.floor, out, a, count)
    elif op == Op.ceil:
        _map(simd.ceil, out, a, count)


@merged
def _common(op: int, out: Rows, a: Rows, b: Rows, c: Rows, count: int) -> None:
    span = range(count)
    if op == Op.add:
        for i in span:
            out[i] = a[i] + b[i]
    elif op == Op.sub:
        for i in span:
            out[i] = a[i] - b[i]
    elif op == Op.mul:
        for i in span:
            out[i] = a[i] * b[i]
    elif op == Op.div:
        for i in span:
            out[i] = a[i] / b[i]
    elif op == Op.sin:
        _map(elementary.sin, out, a, count)
    elif op == Op.cos:
        _map(elementary.cos, out, a, count)
    elif op == Op.tame:
        for i in span:
            bound = c[i] * (1.0 + simd.absolute(b[i]))
            out[i] = where(a[i] > bound, bound, where(a[i] < -bound, -bound, a[i]))
    elif op == Op.sqrt:
        _map(simd.sqrt, out, a, count)
    elif op == Op.abs:
        _map(simd.absolute, out, a, count)
    elif op == Op.neg:
        for i in span:
            out[i] = -a[i]
    elif op == Op.copy:
        for i in span:
            out[i] = a[i]


@merged
def _load(line: Record, out: Rows, start: int, step: int, count: int) -> None:
    op, address = line.op, line.a
    if op == Op.table:
        table = numbers(address) + (start + simd.integers(line.b)[step] if line.b else start)
        for i in range(count):
            out[i] = table[i]
    else:
        value = rows(address)[0] if op == Op.fill else simd.broadcast(numbers(address)[step])
        for i in range(count):
            out[i] = value


@merged
def _run_chunk(program: Record, start: int, step: int, count: int) -> None:
    for position in range(program.length):
        line = _instruction(program.code, position)
        out = rows(line.target) + start * line.target_moves
        if line.op < Op.copy:
            _load(line, out, start, step, count)
        else:
            a = rows(line.a) + start * line.a_moves
            b = rows(line.b) + start * line.b_moves
            c = rows(line.c) + start * line.c_moves
            if line.op < FIRST_RARE:
                _common(line.op, out, a, b, c, count)
            else:
                call(program.run_rare_operation, (line.op, out, a, b, c, count))


def run_program(address: int, _: int, step: int) -> None:
    """Run a formula's program. Its result may overwrite one of its inputs."""
    program = _program(address, 0)
    for start in range(0, program.count, CHUNK):
        _run_chunk(program, start, step, min(CHUNK, program.count - start))
