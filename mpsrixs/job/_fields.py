"""The types that the keys of a job can have."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from mpsrixs.model._expression import parse_operator
from mpsrixs.model._operator import IDENTITY, Operator, norm_bound

MAX_SITES = 1024
MAX_POINTS = 100_000  # on one axis
MAX_ENERGY = 1e12
MAX_QUANTA = 500
INFINITE = "infinite"


def plain(value: Any) -> Any:
    """Turn NumPy values, tuples, ranges and typed tables into lists, numbers and dicts."""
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


def _operator(value: Any) -> Operator:
    if isinstance(value, bool) or not isinstance(value, Operator | str | int | float | complex):
        raise ValueError('must be an operator, or text such as "0.1*S(0, z)".')
    operator = parse_operator(value) if isinstance(value, str) else IDENTITY * value
    if not norm_bound(operator) < MAX_ENERGY:
        raise ValueError("has an amplitude that is not a finite number.")
    return operator


def _entry(value: Any) -> float | str:
    """TOML has no complex numbers, so they are text."""
    try:
        text = isinstance(value, str)
        number = complex("".join(value.lower().replace("i", "j").split()) if text else value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if isinstance(value, bool) or not abs(number) <= MAX_ENERGY:
        raise ValueError(f'holds {value!r}; write a finite number, or a complex one as "0.1+0.2j"')
    return str(number).strip("()") if number.imag else number.real


def _matrix(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    if not value or any(not isinstance(row, list) or len(row) != len(value) for row in value):
        raise ValueError("must be a square matrix, written as a list of rows")
    return [list(map(_entry, row)) for row in value]


def matrices(value: Any) -> Any:
    row = value[0] if isinstance(value, list) and value else None
    several = isinstance(row, list) and row and isinstance(row[0], list)
    return [_matrix(item or []) for item in value] if several else _matrix(value)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def spelling(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-MAX_ENERGY, le=MAX_ENERGY)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=MAX_ENERGY)]
Share = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, lt=1)]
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
Matrix = Annotated[list[list[Any]], BeforeValidator(_matrix)]
Direction = Annotated[list[Number], Field(min_length=3, max_length=3)]
NotNegative = Annotated[Number, Field(ge=0)]
Angle = Annotated[Number, Field(ge=0, le=180)]
Element = Annotated[
    Literal["Cu", "O"],
    BeforeValidator(lambda v: v.strip().capitalize() if isinstance(v, str) else v),
]
Edges = Annotated[
    Literal["L3", "L2", "both"],
    BeforeValidator(lambda v: spelling(v).replace("l", "L") if isinstance(v, str) else v),
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        return plain(value)


def as_array(matrix: Any) -> Any:
    return np.vectorize(complex, otypes=[complex])(np.array(matrix, dtype=object))


def as_rows(matrix: Any) -> list[Any]:
    """Undo `as_array`, for one matrix or several."""
    return list(matrices(matrix.tolist()))
