"""Read an operator such as "J*S(0, z)*S(1, z) + n(2)", or a formula such as "4*t**2/U".

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = {"+" | "-"} atom ["**" factor]
    atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"

Nothing is executed. The parser is a recursive descent, with a loop for each repetition in this
grammar. Python's own parser nests one level for each sign, and so cannot take thousands of terms.
"""

import ast
import cmath
import math
import re
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.model._elementary import L, b, bdag, c, cdag, electron_spin, local_spin, n
from mpsrixs.model._operator import IDENTITY, Operator, terms_of, total
from mpsrixs.model._sites import ORBITAL_GROUPS, ORBITAL_NAMES, SPIN_NAMES

_Operators = Mapping[str, Callable[..., Operator]]
_OF_ELECTRONS: _Operators = {
    "c": c,
    "cdag": cdag,
    "n": n,
    "S": electron_spin,
    "L": L,
    "b": b,
    "bdag": bdag,
}
_OF_SPINS: _Operators = {"S": local_spin}
_FUNCTIONS = ("sqrt", "exp", "sin", "cos")
RESERVED = frozenset(
    [*_OF_ELECTRONS, *_FUNCTIONS, "pi", *"xyz", *SPIN_NAMES, *ORBITAL_NAMES, *ORBITAL_GROUPS]
) - {"p", "f"}  # these may name parameters; within an operator's arguments they mean shells
# A number with a signed exponent, any other number or name, a quoted name, or one symbol.
_TOKEN = re.compile(r"""[\d._]+[eE][+-]\w+|[\w.]+|'[^']*'|"[^"]*"|\*\*|\S""")
_COMMENT = re.compile("#.*")
_HYPHEN = re.compile(r"(?<=x2)\s*-\s*(?=y2\s*['\"]?\s*[,)])", re.IGNORECASE)  # of the orbital x2-y2
# Text that is copied from a paper has its own minus signs and products.
_TYPESET = str.maketrans("\u2212\u2013\u00b7\u00d7", "--**")
_TOKENS_SHOWN = 12
_LONGEST_FORMULA, _DEEPEST_FORMULA = 1000, 32  # characters; nested parentheses
_HIGHEST_POWER, _MOST_PRODUCTS = 16, 10**6  # of an operator


class UnknownName(InputError):
    """A text uses a name that no parameter has."""


def words_in(text: str) -> set[str]:
    return set(_TOKEN.findall(text.translate(_TYPESET)))


def parse_operator(
    text: str, parameters: Mapping[str, float] | None = None, of_spins: bool = False
) -> Operator:
    """Return the operator that a text describes. A sum takes a time linear in its length."""
    text = " ".join(_HYPHEN.sub("", _COMMENT.sub("", text.translate(_TYPESET))).split())
    operators = _OF_SPINS if of_spins else _OF_ELECTRONS
    return total(
        IDENTITY * _Parser(summand, parameters or {}, operators).whole()
        for summand in _summands(text)
    )


def parse_formula(text: str, parameters: Mapping[str, float]) -> float:
    """Return the real number that a formula stands for."""
    depth = max(accumulate((s == "(") - (s == ")") for s in text), default=0)
    if len(text) > _LONGEST_FORMULA or depth > _DEEPEST_FORMULA:
        raise InputError(
            f"is over the limits of a formula: {_LONGEST_FORMULA} characters, and parentheses "
            f"{_DEEPEST_FORMULA} deep. Name its parts in [parameters]."
        )
    value = _Parser(text.translate(_TYPESET), parameters, {}).whole()
    if value.imag or not abs(value) < 1e300:
        raise InputError("is not a finite real number.")
    return float(value.real)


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


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(base, Operator):
        return (base + 0.0) ** exponent  # whole numbers would grow without limit
    if (
        exponent not in range(_HIGHEST_POWER + 1)
        or len(terms_of(base)) ** exponent > _MOST_PRODUCTS
    ):
        raise InputError(
            f"raises an operator to the power {exponent}. Use a whole power from 0 to "
            f"{_HIGHEST_POWER}, of a short sum."
        )
    return base ** int(exponent)


class _Parser:
    """The methods read one rule of the grammar each, and return a number, name or operator."""

    def __init__(self, text: str, parameters: Mapping[str, float], operators: _Operators) -> None:
        self._text, self._tokens, self._read = text, list(_TOKEN.finditer(text)), 0
        self._numbers, self._operators = parameters, operators
        self._in_arguments = False  # of an operator, where a name is a spin or an orbital

    def whole(self) -> Any:
        """Read the whole text."""
        try:
            value = _not_a_name(self._sum())
            if self._next():
                raise SyntaxError
            return value if isinstance(value, Operator) else complex(value)
        except RecursionError:
            raise InputError("nests its parentheses too deeply. Write it as a flat sum.") from None
        except InputError:
            raise
        except (SyntaxError, TypeError, ValueError, ArithmeticError) as error:
            last = self._tokens[: self._read][-_TOKENS_SHOWN:]
            where = f" at '{self._text[last[0].start() : last[-1].end()]}'" if last else ""
            raise InputError(self._complaint(error, where)) from error

    def _complaint(self, error: Exception, where: str) -> str:
        if self._operators is _OF_SPINS:
            return (
                f"is not an operator{where}. Write sums and products of numbers, parameters, "
                "S(site, z) and S(site, '+')."
            )
        if self._operators:
            return (
                f"is not an operator{where}. Write sums and products of numbers, "
                "c(site, up), cdag(site, down), n(site), S(site, z), b(site) and bdag(site)."
            )
        if isinstance(error, ArithmeticError):
            return f"divides by zero or overflows{where}."
        return (
            f"is neither a number nor a formula{where}. A formula has numbers, parameters, "
            "+ - * / **, sqrt, exp, sin, cos and pi."
        )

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
        value = self._atom(token)
        if self._peek() == "**":
            self._next()
            value = _power(_not_a_name(value), _not_a_name(self._factor()))
        return -value if negative else value

    def _atom(self, token: str) -> Any:
        if token == "(":
            value = self._sum()
            self._close()
            return value
        if token.isidentifier():
            return self._call(token) if self._peek() == "(" else self._named(token)
        match ast.parse(token, mode="eval").body:
            case ast.Constant(value=int() | float() | complex() | str() as constant):
                return constant
        raise SyntaxError

    def _named(self, name: str) -> Any:
        if name == "pi":
            return math.pi
        if self._in_arguments or name in RESERVED:
            return name
        if name not in self._numbers:
            known = f" {suggest(name, self._numbers)}" if self._numbers else ""
            raise UnknownName(
                f"uses the name '{name}', which is not in [parameters].{known or ' Add it there.'}"
            )
        return float(self._numbers[name])

    def _arguments(self) -> list[Any]:
        self._next()
        arguments = [self._sum()]
        while self._peek() == ",":
            self._next()
            if self._peek() != ")":
                arguments.append(self._sum())
        self._close()
        return arguments

    def _call(self, name: str) -> Any:
        if name in _FUNCTIONS:
            value = getattr(cmath, name)(*self._arguments())
            return value if value.imag else value.real
        operator = next(
            (o for key, o in self._operators.items() if key.lower() == name.lower()), None
        )
        if operator is None:
            if self._operators is _OF_SPINS:
                raise InputError(f"has the operator '{name}', but a spin model has only S.")
            kind, known = (
                ("operator", self._operators) if self._operators else ("function", _FUNCTIONS)
            )
            raise InputError(f"has the unknown {kind} '{name}'. {suggest(name, known)}")
        outside, self._in_arguments = self._in_arguments, True
        arguments, self._in_arguments = self._arguments(), outside
        return operator(*arguments)
