"""A spectrum or a map from a table in any layout."""

from collections.abc import Sequence

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.measured._long import long_points
from mpsrixs.measured._points import Choices, Points
from mpsrixs.measured._rows import Rows
from mpsrixs.measured._sections import Section, transposed
from mpsrixs.measured._wide import wide_points


def section_from(
    columns: Sequence[Array], names: list[str] | None, units: list[str] | None = None
) -> Section:
    """Return arrays of one length as the lines of a table. No digit is lost."""
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return Section(["\t".join(map(str, row)) for row in rows], names, units, "\t", "row")


def table_points(section: Section, choices: Choices) -> Points:
    """Return the points of a table with a column for each spectrum, or a row for each point."""
    if choices.select or choices.edges:
        raise InputError(
            f"{choices.path} is a table, and select and edges apply to arrays with axes. Leave "
            "them out, and choose columns or a scan instead."
        )
    skipped = (choices.first_line or 1) - 1
    section.lines[:skipped] = [""] * min(skipped, len(section.lines))
    rows = Rows(transposed(section, choices) if choices.transpose else section, choices)
    return wide_points(rows) or long_points(rows)
