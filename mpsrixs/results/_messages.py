"""The shortfalls of a result, in words that name the cause and the remedy."""

from mpsrixs.spectra._convergence import Result
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_PIN = "Use solver.backend = 'ed' if it fits, or add a pinning term in model.extra."
_UNCERTAIN = "The ground state is uncertain:"
_CUTOFF = "The cutoff at {size} phonons leaves an error of {found:.2g} of the peak."
_FIX_CUTOFF = "Ask for less, or give model.phonons.max_quanta."
_TEXTS = {
    Cause.GROUND_RESIDUAL: _UNCERTAIN + " its residual is {found:.1e}, and the gap {limit:.1e}. "
    "Split the levels with a small term in model.extra.",
    Cause.THERMAL_RESIDUAL: "An initial state is uncertain: its residual is {found:.1e}.",
    Cause.DMRG_UNSETTLED: _UNCERTAIN + " at bond dimension {size} its energy still fell after "
    "{limit:g} sweeps of DMRG. " + _PIN,
    Cause.DMRG_FINDS_LOWER: f"{_UNCERTAIN} every new start of DMRG found a lower one. {_PIN}",
    Cause.UNRESOLVED_GAP: "The ground state may be degenerate: at bond dimension {size} the gap is "
    "{found:.1e}, within the error of {limit:.1e}, and the result may depend on which level is the "
    "lowest. Raise solver.max_bond if it is that low, fix the electrons of each spin, or add a "
    "pinning term in model.extra.",
    Cause.NO_PARTNER: _UNCERTAIN + " it lacks a symmetry of H, and DMRG found no partner for it. "
    "Raise solver.max_bond, or add a pinning term in model.extra.",
    Cause.NOT_LOWEST: "The given ground state is not the lowest of its sector: another lies "
    "{found:.2g} below it.",
    Cause.NO_FIXED_POINT: _UNCERTAIN
    + " at bond dimension {size} its fixed-point equations have the "
    "residual {found:.1e}, not {limit:.1e}. Its order may be incommensurate, or it may separate "
    "into phases. Give a length.",
    Cause.NO_UNIT_CELL: _UNCERTAIN + " no unit cell of {size} cell(s) holds it. It may separate "
    "into phases, have a longer period, or be highly degenerate, as free spins are. Give a "
    "length.",
    Cause.CORRELATIONS_TOO_LONG: "The thermal state is off by {found:.1e}: its correlations reach "
    "further than the {size} cells over which it is cooled. Raise the temperature, or remove it.",
    Cause.SOLVE_RESIDUAL: "The intermediate state has the residual {found:.1e}, not {limit:.1e}; "
    "{detail}",
    Cause.UNEXPLAINED_RESIDUAL: "The intermediate state is off by {found:.1e} of its norm, which "
    "truncation does not explain. Try the ed backend, or solver.symmetry = 'abelian' if SU(2) "
    "was used.",
    Cause.LOCAL_RESIDUAL: "A local solve of the intermediate state failed, with the residual "
    "{found:.1e}. Use solver.method = 'msbicg', or a larger spectrum.gamma.",
    Cause.WHOLE_STATE_RESIDUAL: "MSBiCG on whole states has the true residual {found:.2g}, not "
    "{limit:.2g}: truncation has spoilt its Krylov space. Use solver.method = 'msbicg', or raise "
    "solver.max_bond.",
    Cause.UNFINISHED: "The run had not finished when this was written.",
    Cause.REFUSED: "{detail}",
    Cause.TOLERANCE_STALLED: "Lower solver.tolerance, or ask for less with solver.accuracy.",
    Cause.TOLERANCE_GIVEN: "Lower solver.tolerance = {limit:g}, or leave it out.",
    Cause.SAMPLE_TOO_SMALL: "The temperature is sampled. Ask for less with solver.accuracy.",
    Cause.ROUNDING: "Nothing was truncated, so rounding sets the limit: the map is a tiny "
    "difference of large terms. Ask for less with solver.accuracy.",
    Cause.BOND_AT_CAP: "The bond dimension stopped at its cap of {size}. Raise solver.max_bond, to "
    "twice that or so.",
    Cause.ENERGY_AT_CAP: "At the bond dimension's cap of {size}, the energy of a site has the "
    "error {found:.1e}, not {limit:.1e}. Raise solver.max_bond, or solver.accuracy.",
    Cause.BOND_STALLED: "The error had stopped falling at bond dimension {size}. The map may be "
    "zero by symmetry, or spectrum.omega may miss its weight.",
    Cause.CUTOFF_AT_CAP: f"{_CUTOFF} No higher cutoff is taken. {_FIX_CUTOFF}",
    Cause.CUTOFF_STALLED: f"{_CUTOFF} A higher cutoff no longer lowered it. {_FIX_CUTOFF}",
    Cause.CUTOFF_HIDES_A_WELL: "A classically displaced lattice has the lower energy {limit:.6g}.",
    Cause.DOPING_NOT_HELD: "The doping costs {found:.2g} of the peak: the nearest that a short "
    "unit cell holds is {limit:.9g}, in {size} cells. Give that as model.hole_doping.",
}


def describe(shortfall: Shortfall | str) -> str:
    """A checkpoint of an earlier release holds the sentence itself."""
    if isinstance(shortfall, str):
        return shortfall
    return _TEXTS[shortfall.cause].format(**vars(shortfall))


def _misses_its_lines(result: Result) -> bool:
    """Tell whether a channel with weight shows nothing but its error."""
    spectra = result.spectra
    rows = zip(spectra.intensity, spectra.error, spectra.total_weight, strict=True)
    return any(abs(maps).max() < error.max() and w.max() > 0 for maps, error, w in rows)


def problems_of(result: Result) -> list[str]:
    """Return why a result has not converged, or nothing if it has."""
    spectra, accuracy = result.spectra, result.accuracy
    problems = list(map(describe, spectra.shortfalls))
    if not result.error_estimate <= accuracy:
        peak = "a spectrum's own peak" if result.by_spectrum else "the peak"
        missed = [
            f"The error estimate is {result.error_estimate:.2g} of {peak}, above "
            f"solver.accuracy = {accuracy:g}."
        ]
        largest = max(result.errors.values(), key=lambda term: term.value, default=None)
        if largest and largest.stage and spectra.details.get("bond_dimension"):
            initial = "thermal" if "thermal_energy" in spectra.details else "ground"
            missed.append(f"Most of it comes from the {largest.stage.replace('ground', initial)}.")
        if _misses_its_lines(result):
            missed.append(
                "A channel's lines may lie outside spectrum.omega, or between its points."
            )
        problems.append(" ".join([*missed, *map(describe, result.stops)]))
        # The error that the map knows of itself holds the elastic line of a doublet.
        own = result.share_of_map(spectra.error)
        if max(2 * spectra.details.get("doublet_error", 0), own) > accuracy:
            problems += map(describe, result.doubts)
    return list(dict.fromkeys(problems))
