"""The linear limit: S(q, omega), and the ultrashort-lifetime approximation."""

from mpsrixs.model._elementary import n
from mpsrixs.model._operator import IDENTITY, Operator, added_charge, terms_of
from mpsrixs.model._sites import NUMBER
from mpsrixs.spectra._scattering import Pole
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup

_COMPONENTS = {"spin": "z", "xx": "x", "yy": "y", "zz": "z"}
CHANNELS = ("spin", "charge", "xx", "yy", "zz")


def structure_factor(setup: Setup, channel: str) -> Channel:
    """F(q) = N^-1/2 sum_j exp(i q.r_j) O_j |G>, with O = Sx, Sy, Sz or n on the core sites."""
    cluster = setup.cluster
    root = len(cluster.core_sites) ** -0.5
    local = {
        j: n(j) if channel == "charge" else setup.spin(j, _COMPONENTS[channel])
        for j in cluster.core_sites
    }
    return Channel(
        [
            [
                ScatteringPath(o, root * IDENTITY, Pole(), tuple(cluster.positions[j]))
                for j, o in local.items()
            ]
        ]
    )


def ultrashort(step: ScatteringPath, site: int, hamiltonian: Operator) -> list[ScatteringPath]:
    """Let nothing move while the core hole lives: only the site's own energies stay in R.

    R is then one pole for each occupation of the site.
    """
    assert isinstance(step.potential, Operator)

    def energy(operator: Operator, filling: tuple[int, int]) -> float:
        return sum(
            amplitude.real
            for term, amplitude in terms_of(operator).items()
            if all(at == site and kind == NUMBER and filling[spin] for spin, at, kind in term)
        )

    added, steps = added_charge(step.absorb), []
    for before in ((0, 0), (1, 0), (0, 1), (1, 1)):
        after = (before[0] + added[0], before[1] + added[1])
        up, down = (
            n(site, spin) if filled else 1 - n(site, spin)
            for spin, filled in zip(("up", "down"), before, strict=True)
        )
        if absorb := step.absorb * up * down:
            pole = Pole(energy(hamiltonian + step.potential, after) - energy(hamiltonian, before))
            steps.append(ScatteringPath(absorb, step.emit, pole, step.position))
    return steps
