"""What tells the levels of a model apart."""

from typing import NamedTuple

from mpsrixs.model._operator import Operator


class Observables(NamedTuple):
    vectors: dict[str, list[Operator]]  # the components of S, L or J, whose squares are listed
    totals: dict[str, Operator]
    occupations: dict[tuple[int, str], Operator]  # by site and orbital
