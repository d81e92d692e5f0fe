"""The assembler, which turns a formula's tree into a program for the kernels' interpreter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats, Integers
from mimc_dist.formula import tree
from mimc_dist.formula.tree import Node, apply
from mimc_dist.spde.kernels.layout import CHUNK, FIRST_RARE, INSTRUCTION, PROGRAM, Op
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena


class FormulaInputs(NamedTuple):
    """The addresses and tables from which an assembled formula reads its variables."""

    #: By variable: the address of its rows on the grid, or of its one row if uniform in space.
    rows: Mapping[Any, int]
    uniform: Mapping[Any, int] = {}
    #: By variable: a table with a number for each grid row, or with one for each time step.
    columns: Mapping[Any, Floats] = {}
    time_tables: Mapping[Any, Floats] = {}
    #: By variable: the address of several such columns, and the offset of each step's.
    moving: Mapping[Any, tuple[int, Integers]] = {}


def assemble(arena: Arena, node: Node, inputs: FormulaInputs, result: int, count: int) -> int:
    """The address of a program that writes `count` rows of `node` at the address `result`."""
    code: list[dict[str, float]] = []
    #: Each evaluated node's address, and whether the address advances with the chunk.
    places = {tree.name(name): (address, 1) for name, address in inputs.rows.items()}

    def write(op: Op, *operands: tuple[int, int]) -> tuple[int, int]:
        code.append({"op": op, "target": (register := arena.rows(CHUNK))})
        for letter, (address, moves) in zip("abc", operands, strict=False):
            code[-1] |= {letter: address, f"{letter}_moves": moves}
        return register, 0

    def emit(node: Node) -> tuple[int, int]:
        is_fixed = node.names <= inputs.columns.keys()
        node = node if is_fixed else _cheaper(node)
        if node in places:
            return places[node]
        if not node.names:
            places[node] = arena.rows(CHUNK, node.value), 0
        elif is_fixed:  # the same for every sample and step, so NumPy does it once
            table = tree.evaluate(node, inputs.columns)
            places[node] = write(Op.table, (arena.keep(np.broadcast_to(table, count)), 0))
        elif node.op != "name":
            places[node] = write(Op[node.op], *map(emit, node.arguments))
        elif (name := node.variable) in inputs.time_tables:
            places[node] = write(Op.time_table, (arena.keep(inputs.time_tables[name]), 0))
        elif name in inputs.moving:
            address, offsets = inputs.moving[name]
            places[node] = write(Op.table, (address, 0), (arena.keep(offsets, np.int64), 0))
        else:
            places[node] = write(Op.fill, (inputs.uniform[name], 0))
        return places[node]

    last = emit(node)
    if not code or code[-1]["target"] != last[0]:
        write(Op.copy, last)
    code[-1] |= {"target": result, "target_moves": 1}
    is_rare = any(line["op"] >= FIRST_RARE for line in code)
    rare = routine("run_rare_operation").address if is_rare else 0
    lines = arena.records(INSTRUCTION, code)
    return arena.record(PROGRAM, length=len(code), count=count, code=lines, run_rare_operation=rare)


def _is_worth_multiplying(power: float) -> bool:
    return abs(power) <= 64 and (2 * power).is_integer()


def _cheaper(node: Node) -> Node:
    """A node after strength reduction: powers become products or roots, x / c a product."""
    match node:
        case Node("pow", (base, Node("number", value=power))) if _is_worth_multiplying(power):
            if power <= 0:
                inverse = apply("pow", base, tree.number(-power))
                return apply("div", tree.ONE, inverse) if power else tree.ONE
            if power in (0.5, 1):
                return _cheaper(base) if power == 1 else apply("sqrt", base)
            half = max(power // 2, 1)
            factors = (apply("pow", base, tree.number(part)) for part in (half, power - half))
            return apply("mul", *factors)
        case Node("div", (top, Node("number", value=divisor))) if 1e-300 < abs(divisor) < 1e300:
            return apply("mul", top, tree.number(1 / divisor))
    return node
