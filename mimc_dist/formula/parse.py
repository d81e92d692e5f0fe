"""The parser of formulas: Python's `ast` reads the text, and only listed syntax is accepted."""

import ast
import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

from mimc_dist.formula import calculus, clean_text, tree, vectors
from mimc_dist.formula.clean_text import DERIVATIVES, IMAGINARY, LAMBDA, FormulaError, decimal_comma
from mimc_dist.formula.complex_numbers import OF_PARTS, Parts, parts, real_valued
from mimc_dist.formula.functions import CONSTANTS, FUNCTIONS
from mimc_dist.formula.repairs import repair
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import MAX_DEPTH, MAX_NODES, Node, apply

MAX_CHARACTERS = 2000
#: A point may lie beyond a wall by this share of the box's side, which is a rounding error.
_AT_THE_WALL = 1e-12

#: The operators that act on a whole function rather than pointwise, and so are not in `FUNCTIONS`.
OPERATORS = ("dx", "dy", "dz", "dt", "laplace", "multiplier")
#: Further operators. Their names are free for parameters too, since only a call means these.
_UNRESERVED = ("div", "grad", "integral", "at")

_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep. Simplify it"
_NAMES: dict[type, str] = {ast.Mod: "mod", ast.Pow: "pow", ast.Eq: "equal", ast.NotEq: "not_equal"}
_NAMES |= {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"}
_ARITHMETIC = {sign: FUNCTIONS[name][1] for sign, name in _NAMES.items()}
_ARITHMETIC |= {ast.Mult: partial(apply, "mul"), ast.Div: partial(apply, "div")}
#: The hint to add to the error for each name that is often used where it is not defined.
_MISTAKEN = {
    "t": " Only the equation, its wall values and phi may depend on time.",
    "X": " The solution is u, and the position x.",
    "y": " That needs space.y, or a second entry in space.lengths.",
    "z": " That needs space.z, or a third entry in space.lengths.",
}


def nearest(word: str, choices: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word[:80].lower(), list(choices), n=1)), None)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The hint " Did you mean ...?" with the nearest of `choices` to `word`; empty if none is."""
    return f" Did you mean {near!r}?" if (near := nearest(word, choices)) else ""


def parse(text: str, variables: Collection[str] | Scope) -> Node:
    """Parse a formula in `variables` into a tree. An error suggests a rewrite only if it parses."""
    return real_valued(parse_complex(text, Scope.of(variables)))


def parse_complex(text: str, scope: Scope) -> Node:
    """Parse a formula that may be complex."""
    node = vectors.scalar(parse_part(text, scope), scope.dimensions)
    for part in parts(node):
        calculus.expanded(part)  # which refuses what cannot be differentiated
    return node


def parse_part(text: str, scope: Scope) -> Node:
    """Parse a part of a formula, which may be a vector, or the derivative of what jumps."""
    try:
        return _parse(text, scope)
    except FormulaError:
        if (repaired := repair(text, scope)) and _is_readable(repaired.text, scope):
            raise FormulaError(f"{', and '.join(repaired.causes)}. Write {repaired.text}") from None
        raise


def _is_readable(text: str, scope: Scope) -> bool:
    try:
        _parse(text, scope)
    except FormulaError:
        return False
    return True


def _parse(text: str, scope: Scope) -> Node:
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(f"it is longer than {MAX_CHARACTERS} characters. Shorten it")
    source = clean_text.normalise(text)
    if not source:
        raise FormulaError("it is empty. Give a formula, or leave the key out")
    try:
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise FormulaError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        reason = str(getattr(error, "msg", error))
        if "too many nested" in reason:
            raise FormulaError(_TOO_DEEP) from None
        raise FormulaError(
            clean_text.diagnose(source)
            or f"it is not arithmetic ({reason}). Write it like 2 * sin(pi * x)^2"
        ) from None
    return _Reader(source, scope).read(syntax.body, 0)


@dataclass(frozen=True)
class _Reader:
    source: str
    scope: Scope

    def read(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise FormulaError(_TOO_DEEP)
        node = self._build(syntax, depth + 1)
        if node.depth > MAX_DEPTH:
            raise FormulaError(_TOO_DEEP)
        if not math.isfinite(node.value):
            raise FormulaError(
                f"{self._quote(syntax)} is too large or undefined. "
                "Every value must be a finite real number"
            )
        if node.size > MAX_NODES:
            raise FormulaError(f"it has more than {MAX_NODES} operations. Simplify it")
        return node

    def _quote(self, syntax: ast.expr) -> str:
        part = self.source[syntax.col_offset : syntax.end_col_offset]
        return part.replace("**", "^").replace(LAMBDA, "lambda")[:60]

    def _build(self, syntax: ast.expr, depth: int) -> Node:
        read = partial(self.read, depth=depth)
        match syntax:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return tree.number(value if value < 1e308 else math.inf)
            case ast.Constant(value=complex() as value):
                return Parts(
                    tree.ZERO, read(ast.copy_location(ast.Constant(value.imag), syntax))
                ).whole
            case ast.Name(id=word):
                return self._variable("lambda" if word == LAMBDA else word)
            case ast.UnaryOp(op=ast.UAdd()):
                return read(syntax.operand)
            case ast.UnaryOp(op=ast.USub()):
                return apply("neg", read(syntax.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return _sum([(op, read(term)) for op, term in _terms(syntax)])
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if _is_condition(syntax):
                op = "min" if isinstance(syntax.op, ast.BitAnd) else "max"
                return apply(op, read(syntax.left), read(syntax.right))
            case ast.BinOp() if type(syntax.op) in _ARITHMETIC:
                return _ARITHMETIC[type(syntax.op)](read(syntax.left), read(syntax.right))
            case ast.Compare() if all(type(op) in _ARITHMETIC for op in syntax.ops):
                sides = [read(side) for side in (syntax.left, *syntax.comparators)]
                links = zip(syntax.ops, sides, sides[1:], strict=False)
                comparisons = (_ARITHMETIC[type(c)](a, b) for c, a, b in links)
                return reduce(_ARITHMETIC[ast.Mult], comparisons)
            case ast.Call(func=ast.Name(id="at"), keywords=[]):
                return self._at([read(argument) for argument in syntax.args])
            case ast.Call(func=ast.Name(id=word), args=[only], keywords=[]) if word in OF_PARTS:
                return OF_PARTS[word](parts(read(only)))
            case ast.Call(func=ast.Name(id=word), keywords=[]) if _is_operator(word.lower()):
                return self._operator(word.lower(), syntax.args, depth)
            case ast.Call(func=ast.Name(id=word), args=[first, *_]) if word in self.scope.fields:
                if any(isinstance(part, ast.Name) and part.id == "t" for part in ast.walk(first)):
                    raise FormulaError(f"delays are outside the method. Write {word} with no time")
                raise FormulaError(
                    f"{word} is not a function. Alone it is the value at x; to multiply, "
                    f"write {word}*(...); and for its value at a point, write at({word}, 0.5)"
                )
            case ast.Call(func=ast.Name(id=function), keywords=[]):
                return self._call(function, [read(argument) for argument in syntax.args])
            case ast.Tuple() if remedy := decimal_comma(self.source):
                raise FormulaError(remedy)
            case ast.IfExp() | ast.BoolOp():
                raise FormulaError("if, and, or are not allowed. Write where(condition, a, b)")
            case ast.Set() | ast.List():
                raise FormulaError("only round brackets may be used. Write ( and )")
        raise FormulaError(
            f"{self._quote(syntax)!r} is not allowed. "
            "Use only numbers, variables, + - * / ^, comparisons and functions such as sin"
        )

    def _variable(self, word: str) -> Node:
        variables = self.scope.variables
        if node := self.scope.look_up(word):
            return node
        if word in CONSTANTS or word.lower() == "pi":
            return tree.number(CONSTANTS[word.lower()])
        if word.lower() in ("nan", "inf", "infinity"):
            raise FormulaError(f"{word} is not finite. Give a finite number")
        if word in (*FUNCTIONS, *OF_PARTS) or _is_operator(word):
            raise FormulaError(f"{word} is a function. Put its argument in brackets: {word}(...)")
        if word in ("i", "I", "j") and ("k" not in variables or word == "I"):
            raise FormulaError(f"{word} is no parameter. {IMAGINARY}")
        known = [*variables, *self.scope.parameters, *self.scope.definitions]
        hint = _MISTAKEN.get(word) if "x" in variables or word == "t" else None
        if self.scope.dimensions and re.fullmatch(r"d\d?u|Delta|nabla|grad|u_?xx?|partial.*", word):
            raise FormulaError(f"unknown name {word[:60]!r}. {DERIVATIVES}")
        if word in ("i", "j", "n") and "k" in variables:
            hint = " A mode's rank is k." + " A complex linear part needs an `equation`." * (
                word != "n"
            )
        hint = hint or suggest(word.removesuffix("_k"), [*known, *CONSTANTS])
        allowed = f"Use {', '.join(known)} and pi" if variables else "Give a number"
        declare = "" if word in _MISTAKEN or not variables else ", or add it under [parameters]"
        if not hint and len(fields := self.scope.fields) == 1:
            hint = f" The solution is {fields[0]}, and each other field needs its own equation."
        raise FormulaError(f"unknown name {word[:60]!r}.{hint} {allowed}{declare}")

    def _operator(self, word: str, arguments: list[ast.expr], depth: int) -> Node:
        self.scope.check_derivatives()
        if len(arguments) != (arity := 2 if word == "multiplier" else 1):
            raise FormulaError(f"{word} takes {arity} argument(s), not {len(arguments)}")
        operand, dimensions = self.read(arguments[-1], depth), self.scope.dimensions
        if word in ("div", "grad"):
            return (vectors.divergence if word == "div" else vectors.gradient)(operand, dimensions)
        operand = vectors.scalar(operand, dimensions)
        if word == "integral":
            return calculus.reduction("integral", operand)
        if word == "laplace":
            return calculus.multiplier(calculus.LAPLACIAN, operand)
        if word != "multiplier":
            return self.scope.derivative(operand, word[1])
        why = "a multiplier's first argument is a formula in w and fixed parameters, not in"
        barred = {name: f"{why} {name}" for name in self.scope.variables if name != "w"}
        if "w" in (*self.scope.parameters, *self.scope.definitions):
            barred["w"] = "w is a parameter, and in a multiplier the wavenumber. Rename the first"
        in_w = replace(self.scope, variables={"w": tree.name("w")}, barred=barred, dimensions=0)
        symbol = _Reader(self.source, in_w).read(arguments[0], depth)
        return calculus.multiplier(real_valued(symbol, "Put 1j before the multiplier"), operand)

    def _at(self, arguments: list[Node]) -> Node:
        self.scope.check_derivatives()
        ends = self.scope.ends
        if len(arguments) != 1 + len(ends) or any(each.names for each in arguments[1:]):
            example = ", ".join(f"{(low + high) / 2:g}" for low, high in ends)
            raise FormulaError(
                f"at takes a formula, and a fixed number for each axis. Write at(u, {example})"
            )
        point = []
        for name, given, (low, high) in zip(calculus.AXES, arguments[1:], ends, strict=False):
            if not -_AT_THE_WALL <= (given.value - low) / (high - low) <= 1 + _AT_THE_WALL:
                raise FormulaError(
                    f"{name} = {given.value:g} is outside the box, where {name} runs from {low:g} "
                    f"to {high:g}. Move the point inside"
                )
            point.append(given.value - low)
        return calculus.reduction("at", vectors.scalar(arguments[0], len(ends)), tuple(point))

    def _call(self, function: str, arguments: list[Node]) -> Node:
        scope = self.scope
        if function in (*scope.variables, *scope.parameters, *scope.definitions, *CONSTANTS):
            raise FormulaError(f"{function} is not a function. To multiply, write {function}*(...)")
        if (function := function.lower()) not in FUNCTIONS:
            listed = f" Use one of {', '.join(sorted([*FUNCTIONS, *OF_PARTS]))}"
            hint = suggest(function, [*FUNCTIONS, *OPERATORS, *_UNRESERVED, *OF_PARTS]) or listed
            raise FormulaError(f"unknown function {function!r}.{hint}")
        arity, build = FUNCTIONS[function]
        # max(u,0,5) may mean max(u, 0.5), so a third argument must not hide in a decimal comma.
        if len(arguments) != (arity or 2) and (remedy := decimal_comma(self.source)):
            raise FormulaError(f"{remedy}, or put a space after a comma between arguments")
        if len(arguments) != arity if arity else len(arguments) < 2:
            raise FormulaError(
                f"{function} takes {arity or 'two or more'} argument(s), not {len(arguments)}"
            )
        return build(*arguments)


def _is_operator(word: str) -> bool:
    return word in (*OPERATORS, *_UNRESERVED)


def _terms(syntax: ast.expr) -> list[tuple[str, ast.expr]]:
    """The terms of a sum, each paired with its sign as "add" or "sub"."""
    terms = []
    while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
        terms.append(("add" if isinstance(syntax.op, ast.Add) else "sub", syntax.right))
        syntax = syntax.left
    return [("add", syntax), *reversed(terms)]


def _sum(terms: list[tuple[str, Node]]) -> Node:
    """The sum of the terms. A long series is added by halves, so that it is not nested deeply."""
    if len(terms) > 16:
        return apply("add", _sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :]))
    (op, first), *rest = terms
    total = first if op == "add" else apply("neg", first)
    for op, term in rest:
        total = apply(op, total, term)
    return total


def _is_condition(syntax: ast.BinOp) -> bool:
    """Whether the operands of & or | are comparisons, or further & or |, as in NumPy masks."""
    joins = (side for side in (syntax.left, syntax.right) if not isinstance(side, ast.Compare))
    return all(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in joins)
