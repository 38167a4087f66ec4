"""Make the figures of arXiv:2506.09551.

python examples/paper/reproduce.py                  redraw from the stored results, in seconds
python examples/paper/reproduce.py --compute all    compute everything again first
python examples/paper/reproduce.py --small          all of it on 8 sites
"""

import argparse
import json
from pathlib import Path

import compute
import draw

STEPS = ("maps", "resonances", "cuts", "costs", "reseeding")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--compute", nargs="+", choices=(*STEPS, "all"), default=[])
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("out/paper"), help="for the figures")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    folder = options.output if options.small else compute.HERE / "results"
    large, medium, points, counts = (
        ("8A", "8A", 12, [6]) if options.small else ("16B", "10B", 200, [10, 30, 100, 300])
    )
    work = {
        "maps": lambda: compute.maps(folder, large, points),
        "resonances": lambda: compute.resonances(folder, large),
        "cuts": lambda: compute.cuts(medium, points),
        "costs": lambda: compute.costs("8A" if options.small else "12D", counts),
        "reseeding": lambda: compute.reseeding(medium, points),
    }
    for step in STEPS if options.small or "all" in options.compute else options.compute:
        print(f"Computing the {step}.", flush=True)
        (folder / f"{step}.json").write_text(json.dumps(work[step]()) + "\n")
    results = {step: json.loads((folder / f"{step}.json").read_text()) for step in STEPS}
    figures = {
        "fig2c": draw.collinear_residuals(),
        "fig3": draw.spectra(folder, results),
        "fig4": draw.costs(results["costs"]),
        "reseeding": draw.reseeding(results["reseeding"], results["cuts"]),
    }
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=110)
        print(f"Wrote {options.output / name}.png")


if __name__ == "__main__":
    main()
