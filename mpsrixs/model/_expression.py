"""Read an operator from text, such as "0.5*S(0, z)*S(1, z) + n(2)". Nothing is executed.

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = {"+" | "-"} (number | name | name "(" sum {"," sum} ")" | "(" sum ")")

The parser is a recursive descent, with a loop for each repetition in this grammar. Python's own
parser nests one level for each sign, and so cannot take thousands of terms.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.model._elementary import L, S, b, bdag, c, cdag, n
from mpsrixs.model._operator import IDENTITY, Operator, total

_FUNCTIONS: dict[str, Callable[..., Operator]] = {"c": c, "cdag": cdag, "n": n, "s": S}
_FUNCTIONS |= {"b": b, "bdag": bdag, "l": L}
# A number with a signed exponent, any other number or name, a quoted name, or one symbol.
_TOKEN = re.compile(r"""[\d._]+[eE][+-]\w+|[\w.]+|'[^']*'|"[^"]*"|\S""")
_COMMENT = re.compile("#.*")
_HYPHEN = re.compile(r"(?<=x2)\s*-\s*(?=y2)", re.IGNORECASE)  # of the orbital x2-y2
_TOKENS_SHOWN = 12


def parse_operator(text: str) -> Operator:
    """Return the operator that a text describes. A sum takes a time linear in its length."""
    text = " ".join(_HYPHEN.sub("", _COMMENT.sub("", text)).split())
    return total(_Parser(summand).operator() for summand in _summands(text))


def _summands(text: str) -> list[str]:
    """Split at the outermost " + ", so that a + b - c is added as a + (b - c).

    The order of the additions decides how amplitudes are rounded, and checkpoints hash them.
    """
    pieces, depth, start = [], 0, 0
    for match in re.finditer(r"[()]|(?<=[\d)]) \+ ", text):
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if depth == 0 and match.group() == " + ":
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def _not_a_name(value: Any) -> Any:
    """A name such as `up` is only an argument, and Python would add or repeat it as a string."""
    if isinstance(value, str):
        raise TypeError
    return value


class _Parser:
    """The methods read one rule of the grammar each, and return a number, name or operator."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._read = text, list(_TOKEN.finditer(text)), 0

    def operator(self) -> Operator:
        """Read the whole text."""
        try:
            value = self._sum()
            if self._next():
                raise SyntaxError
            return IDENTITY * value
        except RecursionError:
            raise InputError("nests its parentheses too deeply. Write it as a flat sum.") from None
        except InputError:
            raise
        except (SyntaxError, TypeError, ValueError, ArithmeticError) as error:
            last = self._tokens[: self._read][-_TOKENS_SHOWN:]
            where = f" at '{self._text[last[0].start() : last[-1].end()]}'" if last else ""
            raise InputError(
                f"is not an operator{where}. Write sums and products of numbers, "
                "c(site, up), cdag(site, down), n(site), S(site, z), b(site) and bdag(site)."
            ) from error

    def _peek(self) -> str:
        return self._tokens[self._read].group() if self._read < len(self._tokens) else ""

    def _next(self) -> str:
        token, self._read = self._peek(), self._read + 1
        return token

    def _close(self) -> None:
        if self._next() != ")":
            raise SyntaxError

    def _sum(self) -> Any:
        terms = [self._product()]
        while self._peek() in ("+", "-"):
            sign, term = self._next(), self._product()
            terms.append(-term if sign == "-" else term)
        if len(terms) == 1:
            return terms[0]
        if any(isinstance(term, Operator) for term in terms):
            return total(t if isinstance(t, Operator) else IDENTITY * t for t in terms)
        value = 0
        for term in terms:  # the rounding of the built-in sum depends on Python's version
            value += term
        return value

    def _product(self) -> Any:
        value = self._factor()
        while self._peek() in ("*", "/"):
            sign, left, right = self._next(), _not_a_name(value), _not_a_name(self._factor())
            value = left * right if sign == "*" else left / right
        return value

    def _factor(self) -> Any:
        negative = False
        while (token := self._next()) in ("+", "-"):
            negative ^= token == "-"
        if token == "(":
            value = self._sum()
            self._close()
        else:
            match ast.parse(token, mode="eval").body:
                case ast.Constant(value=int() | float() | complex() | str() as constant):
                    value = constant
                case ast.Name(id=name):
                    value = self._call(name) if self._peek() == "(" else name
                case _:
                    raise SyntaxError
        return -value if negative else value

    def _call(self, name: str) -> Operator:
        if name.lower() not in _FUNCTIONS:
            remedy = suggest(name, ["c", "cdag", "n", "S", "L", "b", "bdag"])
            raise InputError(f"has the unknown operator '{name}'. {remedy}")
        self._next()
        arguments = [self._sum()]
        while self._peek() == ",":
            self._next()
            if self._peek() != ")":
                arguments.append(self._sum())
        self._close()
        return _FUNCTIONS[name.lower()](*arguments)
