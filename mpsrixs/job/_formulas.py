"""Numbers and operators that a job writes with its named parameters.

Each is evaluated when the job is read, and keeps its text for the job that a result records.
A typed table that is built in Python does not know the parameters yet, and keeps only the text.
"""

import graphlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs.model._expression import (
    RESERVED,
    UnknownName,
    parse_formula,
    parse_operator,
    words_in,
)
from mpsrixs.model._operator import IDENTITY, Operator, terms_of
from mpsrixs.model._spins import spin_text

_VALUES_OF_KEYS = ("l3", "l2", "both", "all", "infinite")  # they stand where a formula could
_MOST_PARAMETERS = 1000


@dataclass(frozen=True)
class Scope:
    """What the texts of one job mean."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    of_spins: bool = False  # whether S is a local spin, and not that of a site's electrons


class Formula(float):
    text: str

    @staticmethod
    def of(value: float, text: str) -> "Formula":
        formula = Formula(value)
        formula.text = text
        return formula


class WrittenOperator(Operator):
    def __init__(self, operator: Operator, text: str, used: Mapping[str, float] | None) -> None:
        self._terms, self.text, self._used = dict(terms_of(operator)), text, used

    def __str__(self) -> str:
        """Return the text with its parameters' values, by which a checkpoint knows its model."""
        if self._used is None:
            return repr(self)
        values = "".join(f", {name} = {value!r}" for name, value in self._used.items())
        return " ".join(self.text.split()) + values


def evaluated(value: Any, check: Callable[[Any], float], scope: Scope | None) -> float:
    """Return a number, or the value of a formula, if it passes the checks of its key."""
    if not isinstance(value, str):
        return check(value)
    try:
        return Formula.of(check(parse_formula(value, (scope or Scope()).parameters)), value)
    except UnknownName:
        if scope or value.strip().lower() in _VALUES_OF_KEYS:
            raise
        return Formula.of(math.nan, value)


def operator_of(value: Any, scope: Scope | None) -> Operator:
    """Return the operator that a text, a number or an Operator stands for."""
    if isinstance(value, bool) or not isinstance(value, Operator | str | int | float | complex):
        raise InputError('must be an operator, or text such as "0.1*S(0, z)".')
    known = scope or Scope()
    if not isinstance(value, str):
        operator = value if isinstance(value, Operator) else IDENTITY * value
        if not known.of_spins:
            return operator
        if (value := spin_text(operator)) is None:
            raise InputError("is not made of S alone, which is all that a spin model has.")
    try:
        operator = parse_operator(value, known.parameters, known.of_spins)
    except UnknownName:
        if scope:
            raise
        operator = Operator()
    if not scope:
        return WrittenOperator(operator, value, None)
    used = {name: scope.parameters[name] for name in sorted(words_in(value) & {*scope.parameters})}
    return WrittenOperator(operator, value, used) if used or scope.of_spins else operator


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.isidentifier()):
        raise InputError(
            f"parameters has the name {name!r}. Use letters, digits and _, and begin with a letter."
        )
    if name in RESERVED or name.lower() in _VALUES_OF_KEYS:
        raise InputError(
            f"parameters.{name} has a name that operators, formulas or the values of keys already "
            f"use. Choose another, such as {name}_0."
        )


def parameter_values(table: Mapping[str, Any]) -> dict[str, float]:
    """Evaluate the named parameters, each of which may be a formula of others."""
    if len(table) > _MOST_PARAMETERS:
        raise InputError(
            f"parameters has {len(table)} names, over the limit of {_MOST_PARAMETERS}."
        )
    for name, value in table.items():
        _check_name(name)
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"parameters.{name} = {value!r} must be a real number or a formula.")
    texts = {
        name: value if isinstance(value, str) else repr(value) for name, value in table.items()
    }
    needs = {name: sorted(words_in(text) & set(table)) for name, text in texts.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = " uses ".join(reversed(error.args[1]))
        raise InputError(f"parameters has a cycle: {cycle}. Give one of these a number.") from None
    values = dict.fromkeys(table, math.nan)
    for name in order:
        try:
            values[name] = parse_formula(texts[name], values)
        except InputError as error:
            reason = error if isinstance(table[name], str) else "must be a finite number."
            raise InputError(f"parameters.{name} = {texts[name][:70]!r} {reason}") from None
    return values
