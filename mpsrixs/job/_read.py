"""Job files: read, change and write."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from mpsrixs._errors import InputError, suggest
from mpsrixs._text import decoded
from mpsrixs.job._checks import check_job
from mpsrixs.job._fields import folded, plain, spelling, written
from mpsrixs.job._formulas import Scope, parameter_values
from mpsrixs.job._keys import read_table, resolve_key
from mpsrixs.job._tables import Job
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.ions._filling_in import filled_in

MAX_JOB_BYTES = 16 * 2**20
# The two of a pair say the same thing, so setting one replaces the other.
_RIVALS = {"electrons": "hole_doping", "temperature": "temperature_kelvin", "edge": "l3_peak"}
_RIVALS |= {second: first for first, second in _RIVALS.items()}
JobLike = Job | Mapping[str, Any] | str | os.PathLike[str]


def _parse(text: str, source: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{source} nests its lists too deeply to be a job.") from error
    except ValueError as error:
        if "\u00a0" in text:  # no-break spaces come with text that is copied from a web page
            return _parse(text.replace("\u00a0", " "), source)
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()[:100]
        hint = 'Write key = "text" in straight quotes, key = 1.5, or key = true.'
        raise InputError(
            f"{source}, line {number}, is not valid TOML: {error}.\n    {line}\n{hint}"
        ) from error


def read_toml(path: Path, what: str) -> dict[str, Any]:
    text, encoding = decoded(path, what, MAX_JOB_BYTES)
    try:
        return _parse(text, path)
    except InputError as error:
        if encoding.startswith("utf"):
            raise
        # In East Asian encodings, the second byte of a letter may be a backslash.
        raise InputError(
            f"{error}\nThe file's encoding is not UTF-8, and was taken to be {encoding}. If it is "
            "another, such as Shift-JIS (cp932), GBK or Big5, save the file as UTF-8."
        ) from error


def _with_files_beside(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A file that a job names is found from the job's own folder."""
    table: Any = data
    for name in ("lattice", "wannier"):
        table = next((v for key, v in table.items() if key.lower() == name), None)
        if not isinstance(table, dict):
            return data
    for key, name in table.items():
        if key.lower() == "file" and isinstance(name, str):
            table[key] = os.path.join(folder, os.path.expanduser(name))
    return data


def job_data(job: JobLike) -> dict[str, Any]:
    """Return a job as a new dict, unchecked."""
    if isinstance(job, str | os.PathLike):
        return _with_files_beside(read_toml(Path(job), "job file"), Path(job).parent)
    if not isinstance(job, Job | Mapping):
        raise InputError(f"A job is a path, a dict or a mpsrixs.Job, not a {type(job).__name__}.")
    return plain(job if isinstance(job, Job) else dict(job))


def parse_setting(text: str, flag: str) -> tuple[str, Any]:
    """Split "solver.max_bond=256". A bare word is text, since shells eat quotes."""
    key, equals, value = text.partition("=")
    if not equals or not value.strip():
        raise InputError(f"{flag} {text} needs a key and a value, as in solver.max_bond=256.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError as error:
        if value.strip()[0] in "[{\"'":
            raise InputError(f"{flag} {text}: the value is not valid TOML ({error}).") from error
        return key, value.strip()


def value_at(table: Any, dotted: str) -> Any:
    """Return what an unchecked job gives for a key, in any letter case but a parameter's."""
    exact = False
    for part in dotted.split("."):
        named = table.items() if isinstance(table, dict) else ()
        spelt = ((str(key) if exact else folded(key), v) for key, v in named)
        table = next((v for key, v in spelt if key == (part if exact else folded(part))), None)
        exact = part == "parameters"
    return table


def _set_parameter(data: dict[str, Any], name: str, value: Any) -> None:
    """A misspelt name would change nothing, so only those of the job can be set."""
    table = value_at(data, "parameters")
    if not isinstance(table, dict) or name not in table:
        known = isinstance(table, dict) and table
        remedy = suggest(name, map(str, table)) if known else "Add it to the table [parameters]."
        raise InputError(f"parameters.{name} is not a parameter of this job. {remedy}")
    table[name] = value


def scope_of(data: dict[str, Any]) -> Scope:
    table = value_at(data, "parameters") or {}
    if not isinstance(table, dict):
        raise InputError("parameters must be a table of named numbers, such as J = 0.1.")
    return Scope(parameter_values(table), spelling(value_at(data, "model.kind")) == "spin")


def with_changes(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy with some dotted keys set."""
    changed: dict[str, Any] = plain(dict(data))
    for key, value in changes.items():
        parts = resolve_key(key)
        if isinstance(parts, str):
            raise InputError(parts)
        if parts[0] == "parameters" and len(parts) > 1:
            _set_parameter(changed, ".".join(parts[1:]), plain(value))
            continue
        rival = _RIVALS.get(folded(parts[-1]))
        table = changed
        for depth, part in enumerate(parts, 1):
            spelt = {folded(key): key for key in table}
            old = table.pop(spelt.get(folded(part), part), None)
            if depth < len(parts):
                if parts[0] == "model" and not isinstance(old, dict | None):
                    raise InputError(
                        f"{key} cannot be set, since the job's {'.'.join(parts[:depth])} is no "
                        "table. Write it as one, with an entry for each element."
                    )
                table[part] = old if isinstance(old, dict) else {}
                table = table[part]
            else:
                table.pop(spelt.get(rival or part, part), None)
                table[part] = plain(value)
    return changed


def read_job(job: JobLike, changes: Mapping[str, Any] | None = None) -> Job:
    """Return a checked job, with the numbers that its ion, its files and its defaults supply."""
    typed = as_written(job, changes)
    return filled_in(typed) if typed.model.kind == "multiplet" else typed


def as_written(job: JobLike, changes: Mapping[str, Any] | None = None) -> Job:
    """Return a checked job, or raise one InputError that lists all its faults."""
    problems: list[str] = []
    data = with_changes(job_data(job), changes or {})
    typed = read_table(Job, data, "", problems, scope_of(data))
    problems += check_job(typed)
    if len(problems) > 1:
        raise InputError(
            f"The job has {len(problems)} problems:\n" + "\n".join(f"- {p}" for p in problems)
        )
    if problems:
        raise InputError(problems[0])
    return typed


def model_alone(
    data: Mapping[str, Any],
    purpose: str,
    changes: Mapping[str, Any] | None = None,
    warm: bool = False,
) -> Job:
    """Read a job for the sake of its H alone. Its spectrum is replaced by a blank.

    If `warm`, it keeps a temperature that it states. Else only ions keep theirs, or their default.
    """
    data = {key: table for key, table in data.items() if str(key).lower() != "spectrum"}
    blank: dict[str, Any] = {}
    if of_ions := spelling(value_at(data, "model.kind")) == "multiplet":
        blank["spectrum"] = {"kind": "xas", "channels": ["isotropic"], "gamma": 1.0}
        blank["model.core_hole"] = dict.fromkeys(["F2", "F4", "F6", "zeta", "U_dp"], 0.0)
        if any(isinstance(value_at(data, f"model.{key}"), list) for key in ("ion", "shell")):
            blank["model.core"] = None  # any one ion will do for the core hole, at its usual edge
            blank |= {"lattice.core_sites": [0]} if value_at(data, "lattice") else {}
    else:
        blank["spectrum"] = {"kind": "custom", "paths": [{"absorb": 1}], "eta": 1.0, "omega": [0.0]}
        blank |= {"model.phonons.core_coupling": None} if value_at(data, "model.phonons") else {}
    keys = ("model.temperature", "model.temperature_kelvin")
    if warm and all(value_at(data, key) is None for key in keys):
        blank["model.temperature"] = 0.0  # in place of the default of ions
    elif not warm and not of_ions:
        blank["model.temperature"] = None
    data = with_changes(data, blank | dict(changes or {}))
    if value_at(data, "model.twist_grid") is not None:
        raise InputError(f"{purpose} needs one twist. Replace model.twist_grid by twist_over_pi.")
    if value_at(data, "model.weights") is not None:
        raise InputError(
            f"{purpose} is of one ion or cluster, and model.weights averages over several. Give "
            "each of them a job of its own."
        )
    return read_job(data)


def job_text(job: Job, without_spectrum: bool = False) -> str:
    """Return a job as TOML, without the defaults of keys that its model does not have."""
    tables, kind, unused = written(job), job.model.kind, []
    if kind in ("multiplet", "spin") or job.lattice.kind == "cell":
        unused += ["model.t", "model.t_prime", "model.V"]
    unused += ["spectrum.core_potential", "solver.core_sum"] if kind == "multiplet" else []
    unused += ["model.onsite"] if kind == "spin" else []
    unused += ["model.core_hole"] if without_spectrum else []
    for table, key in (name.split(".") for name in unused):
        tables[table].pop(key, None)
    if hole := tables["model"].get("core_hole"):
        ions = Composition.of(job)
        tables["model"]["core_hole"] = {ions.as_named(key): value for key, value in hole.items()}
    if without_spectrum:
        del tables["spectrum"], tables["solver"]
    return tomli_w.dumps(tables)
