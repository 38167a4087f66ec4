"""The simulations of a fit. Each is run once, and kept in memory and in the checkpoint."""

import shutil
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._run import run_in
from mpsrixs.driver._session import Session, ground_identity
from mpsrixs.job._read import job_text
from mpsrixs.job._tables import Job, energies
from mpsrixs.krylov._space import RealArray
from mpsrixs.results._dataset import YIELD
from mpsrixs.runtime._codec import fingerprint
from mpsrixs.runtime._store import MISSING, open_store

_KEPT_BYTES = 2**29


@dataclass(frozen=True)
class Simulation:
    name: str
    job: Job
    channels: list[str]
    values: RealArray  # [channel, q, omega_in, omega]; for an absorption, [channel, omega_in]
    # Before those comes the angle, if the job has several.
    error: float  # as a share of the peak
    problems: str

    @property
    def axes(self) -> tuple[RealArray, RealArray]:
        return energies(self.job.spectrum.omega_in), energies(self.job.spectrum.omega)


def _model(job: Job) -> str:
    return fingerprint(repr(sorted(ground_identity(job).items())))


class Runs:
    def __init__(self, session: Session, checkpoint: Path | None) -> None:
        self.session, self.count = session, 0
        self._store = open_store(checkpoint, np.inf, {"purpose": "a fit"}) if checkpoint else None
        self._kept: OrderedDict[str, Simulation | InputError] = OrderedDict()
        self._last = ""

    def _folder(self, job: Job) -> Path | None:
        return self._store.folder / f"running-{_model(job)}" if self._store else None

    def _run(self, name: str, job: Job, absorption: bool) -> Simulation | InputError:
        found = self._store.load(name) if self._store else MISSING
        if found is MISSING:
            try:
                result = run_in(self.session, job, self._folder(job))
            except InputError as refusal:
                return refusal
            of_xas = YIELD if job.spectrum.fluorescence else "xas"
            name_of_values = of_xas if absorption else "intensity"
            found = {
                "channels": result.coordinates["channel"][1].tolist(),
                "values": result.variables[name_of_values][1],
                "error": float(result.attrs["error_estimate"]),
                "problems": result.attrs.get("problems", ""),
            }
            self.count += 1
            if self._store:
                self._store.save(name, found)
        return Simulation(name, job, **found)

    def __call__(self, wanted: Sequence[tuple[Job, bool]]) -> list[Simulation | InputError]:
        """Return the map, or the absorption, of each job."""
        names = [f"fit-run-{fingerprint([job_text(job), xas])}" for job, xas in wanted]
        new = {
            name: each for name, each in zip(names, wanted, strict=True) if name not in self._kept
        }
        # Runs with one ground state follow each other, the one that is at hand first.
        models = {name: _model(job) for name, (job, _) in new.items()}
        order = sorted(new, key=lambda name: (models[name] != self._last, models[name]))
        if order:
            found = self.session.each(len(order), lambda k: self._run(order[k], *new[order[k]]))
            self._kept.update(zip(order, found, strict=True))
            self._last = models[order[-1]]
        for folder in {self._folder(job) for job, _ in new.values()}:
            if folder:
                shutil.rmtree(folder, ignore_errors=True)
        results = [self._kept[name] for name in names]
        for name in names:
            self._kept.move_to_end(name)
        held = sum(
            each.values.nbytes for each in self._kept.values() if isinstance(each, Simulation)
        )
        while held > _KEPT_BYTES and len(self._kept) > 2 * len(names):
            oldest = self._kept.popitem(last=False)[1]
            held -= oldest.values.nbytes if isinstance(oldest, Simulation) else 0
        return results
