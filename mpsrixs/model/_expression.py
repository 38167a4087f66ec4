"""Read an operator from text, such as "0.5*S(0, z)*S(1, z) + n(2)". Nothing is executed."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.model._elementary import L, S, b, bdag, c, cdag, n
from mpsrixs.model._operator import IDENTITY, Operator, total

_FUNCTIONS: dict[str, Callable[..., Operator]] = {"c": c, "cdag": cdag, "n": n, "s": S}
_FUNCTIONS |= {"b": b, "bdag": bdag, "l": L}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}


def parse_operator(text: str) -> Operator:
    try:
        return total(
            IDENTITY * _value(ast.parse(summand.strip(), mode="eval").body)
            for summand in _summands(" ".join(text.split()))
        )
    except (SyntaxError, TypeError, ZeroDivisionError, RecursionError, OverflowError) as error:
        raise InputError(
            "is not an operator. Write sums and products of numbers, "
            "c(site, up), cdag(site, down), n(site), S(site, z), b(site) and bdag(site)."
        ) from error


def _summands(text: str) -> list[str]:
    """Cut at the outermost " + ", because Python's parser cannot nest thousands of terms."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(r"[()]|(?<=[\d)]) \+ ", text):
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if depth == 0 and match.group() == " + ":
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() | str() as value):
            return value
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _ARITHMETIC:
            return _ARITHMETIC[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
            operands = _value(left), _value(right)
            if isinstance(sign, ast.Sub) and operands[1] in ("y2", "Y2"):
                return f"{operands[0]}y2"  # the orbital x2-y2
            if not any(isinstance(operand, str) for operand in operands):
                return _ARITHMETIC[type(sign)](*operands)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name.lower() not in _FUNCTIONS:
                remedy = suggest(name, ["c", "cdag", "n", "S", "L", "b", "bdag"])
                raise InputError(f"has the unknown operator '{name}'. {remedy}")
            return _FUNCTIONS[name.lower()](*map(_value, arguments))
    raise SyntaxError
