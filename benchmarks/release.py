"""Every route beside the last release, in one run: none may be slower, and all give its maps."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from measure import ROOT, Row, job, process

from mpsrixs.spectra._spectra import share_of_peak

_RELEASE = "2678c24"  # 0.2.0
_SLOWER = 1.1
_CHAIN, _TJ = "benchmarks/chain32.toml", "benchmarks/tj20.toml"
_SIX = {"lattice.sites": 6, "model.electrons": [3, 3]}
_INCIDENT = {"spectrum.omega_in": {"start": -10, "stop": 6, "points": 200}}
_NO_CUTOFF = {"model.phonons": {"frequency": 1.0, "coupling": 0.8, "core_coupling": 0.5}}
# For each job: its file, the changes to it, and how many times it is run.
_JOBS = {
    "ED, 12 sites": ("tests/reference/betts12D.toml", _INCIDENT, 5),
    "ED, 16 sites": ("examples/paper/fig3a.toml", {"model.electrons": [5, 5]}, 3),
    "ED, t-J on 18 sites": (
        _TJ,
        {"lattice.vectors": [[3, 3], [-3, 3]], "model.electrons": [8, 8]},
        2,
    ),
    "ED, phonons": ("tests/reference/holstein_chain3.toml", _NO_CUTOFF, 5),
    "ED, a temperature": ("tests/reference/warm_ring6.toml", _INCIDENT, 5),
    "ED, MnO6": ("benchmarks/mno6.toml", {}, 3),
    "MPS, 6 sites": (_CHAIN, _SIX, 5),
    "MPS, 32 sites": (_CHAIN, {}, 2),
}
# The best of some runs within one process. Each has another zeta, so that nothing is reused.
_IN_PROCESS = """
import json, sys, time, mpsrixs
data, times = json.loads(sys.argv[1]), []
for _ in range(12):
    data["model"]["zeta"] += 1e-4
    data["model"]["core_hole"]["zeta"] += 1e-4
    started = time.perf_counter()
    mpsrixs.run(data)
    times.append(time.perf_counter() - started)
print(min(times))
"""


def installed_release() -> Path:
    """Install the release from the history, beside this version and on the same libraries."""
    folder = ROOT / f"out/benchmarks/release-{_RELEASE}"
    if not folder.exists():
        source = f"git+{ROOT.as_uri()}@{_RELEASE}"
        install = ["-m", "pip", "install", "-q", "--no-deps", "--target", folder, source]
        subprocess.run([sys.executable, *install], check=True)
    return folder


def against_release() -> Iterator[Row]:
    versions = installed_release(), None
    compiling = [
        job("examples/paper/fig3a.toml", {"model.electrons": [4, 4], "spectrum.omega_in": [0.0]}),
        job(_CHAIN, _SIX | {"solver.max_bond": 40, "spectrum.eta": 2.0, "solver.accuracy": 0.2}),
    ]
    for data in compiling:
        for code in versions:
            process(data, code=code)
    for name, (path, changes, repeats) in _JOBS.items():
        data = job(path, changes)
        runs = [[process(data, code=code) for code in versions] for _ in range(repeats)]
        before, now = (min(run[k][1] for run in runs) for k in (0, 1))
        note = f"{before:.1f} s, {now:.1f} s; {runs[0][0][2]:.2f} GiB, {runs[0][1][2]:.2f} GiB"
        yield Row(f"{name}, time over the release's", now / before, high=_SLOWER, note=note)
        old, new = (result for result, _, _ in runs[0])
        difference = share_of_peak((new.intensity - old.intensity).values, old.intensity.values)
        yield Row("their difference over the peak", difference, high=new.error_estimate)


def ions_against_release() -> Iterator[Row]:
    for name in ("cu", "ni", "nio6", "dimer", "mn"):
        command = [sys.executable, "-c", _IN_PROCESS]
        command.append(json.dumps(job(f"tests/reference/multiplet_{name}.toml")))
        before, now = (
            float(subprocess.check_output(command, cwd=ROOT / "docs", env=os.environ | variables))
            for variables in ({"PYTHONPATH": str(installed_release())}, {})
        )
        note, least = (
            f"{1e3 * before:.0f} ms, {1e3 * now:.0f} ms",
            2 if name == "ni" else 1 / _SLOWER,
        )
        yield Row(f"multiplet_{name}, the release's time over ours", before / now, least, note=note)
