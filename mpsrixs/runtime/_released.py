"""How the stages of checkpoint format 1 name their pieces, which must stay as it is."""

from types import SimpleNamespace
from typing import Any

from mpsrixs.runtime._codec import fingerprint, retired

# Each of these stages names in its own settings what it uses of the fields below. Any other stage
# hashes the whole System, and so cannot forget one.
_STAGES = frozenset(
    "ed-draws ed-ensemble ed-final ed-ground ed-intermediate ed-levels ed-thermal mps-h".split()  # noqa: SIM905
)
_UNHASHED = {"System": ("folded", "space", "phonons", "temperature", "one_species", "core")}
_SETTINGS_STORED_AS = {"budget": "level"}

for _name in ("Launch", "Segment"):  # from the MPS backend of 0.1.0
    retired(_name, SimpleNamespace)


def settings_hash(stage: str, input_keys: list[str], settings: dict[str, Any]) -> str:
    stored = {_SETTINGS_STORED_AS.get(name, name): value for name, value in settings.items()}
    return fingerprint([input_keys, stored], _UNHASHED if stage in _STAGES else None)
