"""The kinds of model that a job can name, and the keys that belong to each."""

from collections.abc import Iterator
from typing import Any

from mpsrixs.job._fields import plain
from mpsrixs.job._keys import shown
from mpsrixs.job._tables import Model
from mpsrixs.job.models._lattice import TJ, Hubbard, Spins
from mpsrixs.job.models._multiplet import Multiplet

AnyModel = Hubbard | TJ | Spins | Multiplet
MODELS: dict[str, type[AnyModel]] = {
    "hubbard": Hubbard,
    "t-J": TJ,
    "spin": Spins,
    "multiplet": Multiplet,
}


def faults(job: Any) -> Iterator[str]:
    """Yield the keys that the chosen model lacks, or does not have."""
    model = job.model
    for key, field in Model.model_fields.items():
        owners = [name for name, kind in MODELS.items() if key in kind.keys]
        value = getattr(model, key, field.default)
        if owners and model.kind not in owners and value != field.default:
            yield (
                f"model.{key} = {shown(plain(value))} has no meaning for model.kind = "
                f"'{model.kind}'. Remove it, or set model.kind = '{owners[0]}'."
            )
    for key in MODELS[model.kind].required:
        on_no_bonds = key == "J" and getattr(job.lattice, "kind", "cell") == "cell"
        if getattr(model, key, "faulty") is None and not on_no_bonds:
            yield f"model.{key} is missing. Add it."
