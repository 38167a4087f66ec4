"""Time mpsrixs beside its peers, check the answers, and write a table and a plot to out/benchmarks.

Name some benchmarks to run only those. The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
from dataclasses import asdict

import accuracy
import cells
import chains
import evolution
import exact
import files
import fits
import infinite
import infinite_peer
import ions
import large
import models
import release
import trust
import whose
from matplotlib.figure import Figure
from measure import OUTPUT, Row

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(
            exact.cluster12,
            exact.baseline,
            exact.product12,
            exact.product16,
            exact.paper_panels,
            large.sites18,
            exact.flat_products,
            exact.planned_memory,
        ),
        *(chains.chain32, chains.chain_energies, chains.centre_site, chains.workers),
        *(chains.chain_threads, chains.plain_ladder, chains.first_run),
        *(chains.ladder16, chains.ladder32, chains.infinite_ladder),
        evolution.evolution,
        *(infinite.infinite_chain, infinite.infinite_energies, infinite.infinite_gaps),
        *(infinite.infinite_holes, infinite.infinite_fit, infinite.infinite_release),
        *(infinite.random_infinite, infinite_peer.infinite_tenpy),
        *(infinite.warm_infinite, infinite.random_infinite_warm, infinite_peer.warm_tenpy),
        *(cells.built_in_and_cell, cells.kitaev18, cells.heisenberg24, trust.random_cells),
        *(models.tj20, models.tj20_product, models.holstein24, models.heisenberg_chain),
        *(models.sampled8, models.warm12, models.warm12_hubbard),
        *(ions.small_ions, ions.mno6, ions.random_ions, ions.nio_command),
        *(ions.random_shells, ions.f3_ion, ions.limited_dimer, ions.many_angles),
        *(fits.coverage, fits.copper_fits, fits.fit12, fits.fit_on_mps),
        *(files.checkpoints, files.reader, files.map_reader),
        whose.quimb_steps,
        *(release.against_release, release.ions_against_release),
        *(trust.random_jobs, trust.random_models, trust.random_deceptive, trust.crosschecks),
        *(trust.random_abelian, trust.random_spins, trust.random_warm),
        *(
            accuracy.mps_references,
            accuracy.doped14,
            accuracy.free_fermions,
            accuracy.infinite_free,
            accuracy.ground_energies,
            accuracy.cluster_energies,
            accuracy.bond_dimension,
            accuracy.edrixs_geometry,
        ),
    )
}


def missed(row: Row) -> bool:
    return not (row.low or -float("inf")) <= row.value <= (row.high or float("inf"))


def line(row: Row) -> str:
    target = ", ".join(
        f"{sign} {limit:.3g}" for sign, limit in ((">=", row.low), ("<=", row.high)) if limit
    )
    value = f"{row.value:.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return f"| {row.name} | {value} | {target}{' **missed**' * missed(row)} | {row.note} |"


def plot(rows: list[Row]) -> None:
    rows = [
        row
        for row in rows
        if row.name.startswith("speed-up")
        or "our BiCGStab" in row.name
        or "(2 threads)" in row.name
    ]
    figure = Figure((9, 1.2 + 0.45 * len(rows)), layout="constrained")
    ax = figure.subplots()
    guessed = ["extrapolated" in row.note for row in rows]
    bars = ax.barh(
        [row.name for row in rows],
        [row.value for row in rows],
        log=True,
        hatch=["//" * flag for flag in guessed],
        color="lightsteelblue",
    )
    ax.bar_label(bars, [f"{row.value:.0f}" for row in rows], padding=3)
    ax.set(
        xlabel="their time over ours (hatched: theirs is extrapolated)",
        xlim=(1, 3 * max((row.value for row in rows), default=1)),
    )
    ax.invert_yaxis()
    figure.savefig(OUTPUT / "peers.png", dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown: {', '.join(unknown)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    failed = False
    for name in names:
        rows = []
        for row in BENCHMARKS[name]():
            print(line(row), flush=True)
            rows.append(asdict(row))
            failed |= missed(row)
        (OUTPUT / f"{name}.json").write_text(json.dumps(rows))
    saved = [path for name in BENCHMARKS if (path := OUTPUT / f"{name}.json").exists()]
    latest = [Row(**row) for path in saved for row in json.loads(path.read_text())]
    (OUTPUT / "table.md").write_text(
        "\n".join(
            ["| figure | measured | target | note |", "|---|---|---|---|", *map(line, latest), ""]
        )
    )
    plot(latest)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
