"""A formula's tree as a program for the kernels' register machine."""

from collections.abc import Mapping

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.formula import tree
from mimc_dist.formula.tree import Node, apply
from mimc_dist.spde.kernels.layout import CHUNK, FIRST_RARE, INSTRUCTION, PROGRAM, Op, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.kernels.records.arena import Arena


def assemble(arena: Arena, node: Node, columns: Mapping[str, Floats]) -> int:
    """The address of a program for `node`. `columns` has each other variable for every row."""
    code: list[tuple[int, ...]] = []
    registers = {tree.name("u"): 0}
    tables: list[Floats] = []

    def emit(node: Node) -> int:
        node = _cheaper(node)
        if node in registers:
            return registers[node]
        if "u" in node.names:
            op, operands = Op[node.op], [emit(argument) for argument in node.arguments]
        elif node.names:  # the same for every sample and step, so NumPy does it once
            op, operands = Op.table, [sum(len(table) for table in tables)]
            tables.append(tree.evaluate(node, columns))
        registers[node] = len(registers)
        if node.names:
            code.append((op, registers[node], *operands, 0, 0)[:5])
        return registers[node]

    result = emit(node)
    if not code or code[-1][1] != result:
        code.append((Op.copy, 0, result, 0, 0))
    memory = aligned_rows(len(registers) * CHUNK)
    for content, register in registers.items():
        memory[register * CHUNK : (register + 1) * CHUNK] = content.value
    is_rare = any(op >= FIRST_RARE for op, *_ in code)
    program = {
        "length": len(code),
        "run_rare_operation": routine("run_rare_operation").address if is_rare else 0,
        "code": arena.keep(np.array(code, INSTRUCTION), INSTRUCTION),
        "registers": arena.keep(memory),
        "tables": arena.keep(np.concatenate([*tables, [0.0]])),
    }
    return arena.records(PROGRAM, [dict(program)])


def _cheaper(node: Node) -> Node:
    """Whole and half powers as products, and division by a constant as a multiplication."""
    match node:
        case Node("pow", (base, Node("number", value=power))) if (
            "u" in base.names and abs(power) <= 64 and (2 * power).is_integer()
        ):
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
