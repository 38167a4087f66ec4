"""The types that the keys of a job can have."""

import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from mpsrixs.job._formulas import Formula, Scope, WrittenOperator, evaluated, operator_of
from mpsrixs.model._expression import words_in
from mpsrixs.model._operator import Operator, norm_bound
from mpsrixs.model._shells import Shell

MAX_SITES = 1024
MAX_POINTS = 100_000  # on one axis
MAX_ANGLES = 2000
MAX_ENERGY = 1e12
MAX_QUANTA = 500
INFINITE = "infinite"
# Keys that are named after the L edges of a d shell have a second name, which suits any edge.
OTHER_NAMES = {
    "U_cv": "U_dp",
    "F2_cv": "F2_dp",
    "peak": "L3_peak",
    "gamma_upper": "gamma_L2",
    "upper_from": "L2_from",
}
_SAME_KEY = {other.lower(): name.lower() for other, name in OTHER_NAMES.items()}


def folded(key: object) -> str:
    """Return what all the spellings and names of one key have in common."""
    spelt = str(key).strip().lower().replace("-", "_")
    return _SAME_KEY.get(spelt, spelt)


def plain(value: Any) -> Any:
    """Turn NumPy values, tuples, ranges and typed tables into lists, numbers, dicts and text."""
    if type(value) is float:  # an axis has thousands
        return value
    if isinstance(value, Formula | WrittenOperator):
        return value.text
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, BaseModel):
        return {
            name: plain(getattr(value, name))
            for name in type(value).model_fields
            if name in value.model_fields_set
        }
    return {key: plain(item) for key, item in value.items()} if isinstance(value, dict) else value


def written(value: Any) -> Any:
    """Return a typed table as a file has it: with its defaults, its formulas and no None."""
    if isinstance(value, BaseModel):
        return {name: written(item) for name, item in value if item is not None}
    if isinstance(value, list | tuple):
        return list(map(written, value))
    return str(found) if isinstance(found := plain(value), Operator) else found


def _operator(value: Any, info: ValidationInfo) -> Operator:
    operator = operator_of(value, info.context)
    if not norm_bound(operator) < MAX_ENERGY:
        raise ValueError(
            f"has an amplitude that is not a finite number, or sums to over {MAX_ENERGY:g}."
        )
    return operator


def _entry(value: Any, scope: Scope | None) -> float | str:
    """TOML has no complex numbers, so they are text, as formulas are."""
    text = isinstance(value, str)
    try:
        number = complex("".join(value.lower().replace("i", "j").split()) if text else value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    # "J" and "I" are the imaginary unit, unless a parameter has that name.
    named = text and words_in(value) & set(scope.parameters if scope else "JjIi")
    remedy = 'write a finite number, a formula, or a complex number as "0.1+0.2j"'
    if named or (text and np.isnan(number)):
        try:
            number = evaluated(value, float, scope)
        except ValueError as error:
            raise ValueError(f"holds {value!r}, which {error} Or {remedy}") from None
        if not abs(number) > MAX_ENERGY:
            return number
    if isinstance(value, bool) or not abs(number) <= MAX_ENERGY:
        raise ValueError(f"holds {value!r}; {remedy}")
    return str(number).strip("()") if number.imag else number.real


def _matrix(value: Any, scope: Scope | None, square: bool = True) -> Any:
    if not isinstance(value, list):
        return value
    lengths = {len(row) if isinstance(row, list) else 0 for row in value}
    if len(lengths) != 1 or 0 in lengths or (square and len(value) not in lengths):
        raise ValueError(f"must be a {'square ' * square}matrix, written as a list of rows")
    return [[_entry(entry, scope) for entry in row] for row in value]


def _matrices(value: Any, scope: Scope | None) -> Any:
    row = value[0] if isinstance(value, list) and value else None
    several = isinstance(row, list) and row and isinstance(row[0], list)
    return [_matrix(item or [], scope) for item in value] if several else _matrix(value, scope)


def _line(value: Any) -> Any:
    """Return the momenta of { start, stop, points }, as formulas if an end is one."""
    if not isinstance(value, dict):
        return value
    keys = {str(key).lower(): item for key, item in value.items()}
    start, stop = (listed(keys.get(key)) for key in ("start", "stop"))
    points = _whole(keys.get("points"))
    vectors = isinstance(start, list) and isinstance(stop, list) and len(start) == len(stop)
    if len(keys) != 3 or not vectors or type(points) is not int or not 0 < points <= MAX_POINTS:
        raise ValueError(
            "must have just start and stop, two momenta of one length, and a whole number of points"
        )
    if points == 1 and start != stop:
        raise ValueError("has points = 1, which cannot include both ends. Use more points")

    def between(a: Any, b: Any, k: int) -> Any:
        if type(a) in (int, float) and type(b) in (int, float):
            return float(f"{a + (b - a) * k / max(1, points - 1):.15g}")
        return f"({a}) + (({b}) - ({a}))*{k}/{max(1, points - 1)}"

    return [[between(a, b, k) for a, b in zip(start, stop, strict=True)] for k in range(points)]


def _core(value: Any) -> str:
    """Return the name of a core shell, from that or from the name of its edges."""
    text = re.sub(r"[\s,_]", "", str(value).lower())
    if edges := re.fullmatch(r"([klmno])(|1|23|45|67)", text):
        letter = {"": "s", "1": "s", "23": "p", "45": "d", "67": "f"}[edges[2]]
        text = f"{1 + 'klmno'.index(edges[1])}{letter}" if edges[2] or text == "k" else ""
    try:
        if not (shell := Shell.named(text)).t2g:
            return shell.name
    except ValueError:
        pass
    raise ValueError(
        "is unknown. Write s, p, d or f; with a principal number, as in 3d; with a j, as in "
        "p3/2, or 3d3/2 for M4 alone; or as its edges: K, L2,3, M4,5"
    )


def _kind(value: Any) -> Any:
    """Spell an element or a shell."""
    if not isinstance(value, str):
        return value
    return name if (name := value.strip()) in ("p", "d", "f", "t2g") else name.capitalize()


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def spelling(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


_FORMULA = WrapValidator(lambda value, check, info: evaluated(value, check, info.context))
_Real = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Number = Annotated[_Real, Field(ge=-MAX_ENERGY, le=MAX_ENERGY), _FORMULA]
Positive = Annotated[_Real, Field(gt=0, le=MAX_ENERGY), _FORMULA]
NotNegative = Annotated[_Real, Field(ge=0, le=MAX_ENERGY), _FORMULA]
Share = Annotated[_Real, Field(gt=0, lt=1), _FORMULA]
Factor = Annotated[_Real, Field(ge=0, le=2), _FORMULA]
WidthInQ = Annotated[_Real, Field(gt=0, le=2), _FORMULA]
Angle = Annotated[_Real, Field(ge=0, le=180), _FORMULA]
Whole = Annotated[int, Field(strict=True, ge=-MAX_POINTS, le=MAX_POINTS), BeforeValidator(_whole)]
Index = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(strict=True, ge=1, le=MAX_POINTS), BeforeValidator(_whole)]
Text = Annotated[str, Field(max_length=1000, pattern=r"^[^\x00]*$")]
Name = BeforeValidator(spelling)
Length = Count | Annotated[Literal["infinite"], Name]
Vector = Annotated[list[Number], Field(min_length=1, max_length=3), BeforeValidator(listed)]
Vectors = Annotated[list[Vector], Field(min_length=1, max_length=MAX_POINTS)]
OperatorField = Annotated[Operator, PlainValidator(_operator), PlainSerializer(str)]
PerSite = Number | list[Number] | dict[str, Number]
Matrix = Annotated[
    list[list[Any]], BeforeValidator(lambda v, info: _matrix(v, info.context, False))
]
Matrices = Annotated[list[list[Any]], BeforeValidator(lambda v, info: _matrices(v, info.context))]
Direction = Annotated[list[Number], Field(min_length=3, max_length=3)]
Momenta = Annotated[Annotated[Literal["all"], Name] | Vectors, BeforeValidator(_line)]
Addresses = Annotated[list[list[Whole]], Field(min_length=1, max_length=MAX_SITES)]
PerIon = PerSite  # there the keys of a table are elements or shells
NotNegativePerIon = NotNegative | list[NotNegative] | dict[str, NotNegative]
Frame = Annotated[list[Direction], Field(min_length=3, max_length=3)]
Weights = Annotated[list[NotNegative], Field(min_length=1, max_length=MAX_SITES)]
Valence = Annotated[Literal["p", "d", "t2g", "f"], Name]
Core = Annotated[str, BeforeValidator(_core)]
Element = Annotated[Text, BeforeValidator(_kind)]
Edges = Annotated[
    str,
    Field(pattern=r"^(both|K|L[1-3]|M[1-5]|[NO][1-7])$"),
    BeforeValidator(
        lambda v: spelling(v).upper().replace("BOTH", "both") if isinstance(v, str) else v
    ),
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        if isinstance(value, cls) or not isinstance(value := plain(value), dict):
            return value
        names = {k: v for k, v in OTHER_NAMES.items() if v in cls.model_fields and v not in value}
        return {names.get(key, key): item for key, item in value.items()}


def as_array(matrix: Any) -> Any:
    return np.vectorize(complex, otypes=[complex])(np.array(matrix, dtype=object))


def as_rows(matrix: Any) -> list[Any]:
    """Undo `as_array`, for one matrix."""
    return list(_matrix(matrix.tolist(), Scope(), square=False))
