"""A job, as typed objects laid out like the file. docs/job-file.md leads to each key.

Only types and ranges are checked here. What depends on other keys is checked in _checks.py.
"""

import os
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
)

from mpsrixs.job._fields import (
    MAX_ANGLES,
    MAX_POINTS,
    MAX_QUANTA,
    Addresses,
    Angle,
    Core,
    Count,
    Direction,
    Edges,
    Element,
    Factor,
    Frame,
    Index,
    Length,
    Matrices,
    Matrix,
    Momenta,
    Name,
    NotNegative,
    NotNegativePerIon,
    Number,
    OperatorField,
    PerIon,
    PerSite,
    Positive,
    Share,
    Table,
    Text,
    Valence,
    Vector,
    Vectors,
    Weights,
    Whole,
    WidthInQ,
    listed,
    spelling,
)
from mpsrixs.model._operator import Operator


class Grid(Table):
    """Evenly spaced energies or angles, with both ends included."""

    start: Number
    stop: Number
    points: Count


Axis = Annotated[
    Annotated[list[Number], Field(min_length=1, max_length=MAX_POINTS)] | Grid,
    BeforeValidator(listed),
]


Angles = Annotated[list[Number], Field(min_length=1, max_length=MAX_ANGLES)] | Grid


class Widths(Table):
    """A half width for each of some losses: linear between them, and constant beyond the ends."""

    omega: list[Number] = Field(
        min_length=1, max_length=MAX_POINTS, description="a list of rising losses"
    )
    width: list[NotNegative] = Field(
        min_length=1, max_length=MAX_POINTS, description="a list of half widths, one for each loss"
    )


class Wannier(Table):
    """The [lattice.wannier] table: where in a Wannier90 file the cluster's matrices are."""

    file: Annotated[
        Text, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
    ]
    orbitals: Annotated[list[list[Count]], Field(min_length=1)]
    cells: list[tuple[Whole, Whole, Whole]] | None = Field(
        None, description="a lattice vector [n1, n2, n3] for each site"
    )
    onsite: bool = Field(default=True, description="true or false")
    spin_order: Annotated[Literal["interleaved", "blocks"], Name] = "interleaved"


class SlaterKoster(Table):
    """An entry of [[lattice.slater_koster]]: the two-centre integrals between two kinds of ion."""

    between: tuple[Element, Element] = Field(description='two elements or shells, as ["Cu", "O"]')
    sigma: Number = 0.0
    pi: Number = 0.0
    delta: Number = 0.0
    phi: Number = 0.0
    reach: Positive | None = None
    power: NotNegative = 0.0


class Lattice(Table):
    """The [lattice] table."""

    kind: Annotated[
        Literal[
            "betts",
            "square",
            "chain",
            "ladder",
            "cuo-chain",
            "cuo2",
            "custom",
            "cell",
            "triangular",
            "honeycomb",
            "kagome",
        ],
        Name,
    ]
    name: str | None = None
    vectors: tuple[tuple[Whole, Whole], tuple[Whole, Whole]] | None = None
    shape: Annotated[tuple[Length, ...], BeforeValidator(listed)] | None = None
    sites: Length | None = None
    rungs: Length | None = None
    cells: Length | None = None
    periodic: bool | tuple[bool, ...] | None = None
    positions: Vectors | None = None
    bonds: list[tuple[Index, Index, Number | Matrix]] | None = None
    core_sites: Annotated[list[Index], Field(min_length=1)] | Element | None = None
    wannier: Wannier | None = None
    axes: Vectors | None = None
    slater_koster: list[SlaterKoster] | None = None


def one_site() -> Lattice:
    """Return the lattice of a job that names none."""
    return Lattice.model_construct(set(), kind="custom", positions=[[0.0, 0.0, 0.0]])


class Phonons(Table):
    """The [model.phonons] table: one Einstein mode on each site."""

    frequency: Positive
    coupling: Number = 0.0
    core_coupling: Number = 0.0
    max_quanta: Annotated[Index, Field(le=MAX_QUANTA)] | None = None


class CrystalField(Table):
    """The [model.crystal_field] table. Its parts add."""

    ten_dq: PerIon | None = None
    ds: PerIon | None = None
    dt: PerIon | None = None
    matrix: Matrices | None = None
    wybourne: dict[str, PerIon] | None = None
    stevens: dict[str, PerIon] | None = None


class CoreHole(Table):
    """The [model.core_hole] table: the integrals of the ion that holds the hole.

    `U_cv` and `F2_cv` are other names of `U_dp` and `F2_dp`.
    """

    F2: NotNegativePerIon | None = None
    F4: NotNegativePerIon | None = None
    F6: NotNegativePerIon | None = None
    zeta: PerIon | None = None
    U_dp: PerIon | None = None
    F2_dp: NotNegativePerIon | None = None
    F4_cv: NotNegativePerIon | None = None
    F6_cv: NotNegativePerIon | None = None
    G0: NotNegativePerIon | None = None
    G1: NotNegativePerIon | None = None
    G2: NotNegativePerIon | None = None
    G3: NotNegativePerIon | None = None
    G4: NotNegativePerIon | None = None
    G5: NotNegativePerIon | None = None
    G6: NotNegativePerIon | None = None
    zeta_core: NotNegativePerIon | None = None
    max_electrons: dict[str, Index] | None = None
    max_holes: dict[str, Index] | None = None


class Ligands(Table):
    """The [model.ligands] table: one ligand orbital for each d orbital."""

    delta: Number
    ten_dq: Number = 0.0
    V_eg: Number
    V_t2g: Number


class Term(Table):
    """An entry of [[model.terms]], which is added to H once for each cell.

    `sites` are addresses, and the sites of the operator count them from 0.
    """

    sites: Addresses
    operator: OperatorField
    plus_hc: bool = False


class Model(Table):
    """The [model] table."""

    kind: Annotated[
        Literal["hubbard", "t-J", "spin", "multiplet"],
        BeforeValidator(lambda v: "t-J" if spelling(v) in ("t-j", "tj") else spelling(v)),
    ] = "hubbard"
    t: Number = 1.0
    t_prime: Number = 0.0
    t_rung: Number | None = None
    V: Number = 0.0
    U: PerSite | None = None
    J: Number | None = None
    J_prime: Number | None = None
    J_rung: Number | None = None
    onsite: PerSite = 0.0
    electrons: Index | tuple[Index, ...] | None = None
    hole_doping: Number | None = None
    twist_over_pi: Vector | None = None
    twist_grid: Annotated[list[Count], BeforeValidator(listed)] | None = None
    extra: OperatorField | None = None
    phonons: Phonons | None = None
    temperature: NotNegative | None = None
    temperature_kelvin: NotNegative | None = None
    ion: Text | list[Text] | None = None
    reduction: Factor | None = None
    shell: Valence | list[Valence] | None = None
    core: Core | None = None
    F2: NotNegativePerIon | None = None
    F4: NotNegativePerIon | None = None
    F6: NotNegativePerIon | None = None
    zeta: PerIon | None = None
    exchange_field: Direction | list[Direction] | dict[str, Direction] | None = None
    magnetic_field: Direction | None = None
    crystal_field: CrystalField | None = None
    core_hole: CoreHole | None = None
    ligands: Ligands | None = None
    spin: Number | list[Number] | None = None
    terms: list[Term] | None = None
    max_electrons: dict[str, Index] | None = None
    max_holes: dict[str, Index] | None = None
    frames: Frame | list[Frame] | None = None
    weights: Weights | None = None


class Geometry(Table):
    """The [spectrum.geometry] table: eV, angstroms and degrees. Angles are from the surface.

    An angle may be a list or a grid. Several such go in step.
    """

    photon_energy: Positive | None = None
    lattice_constant: Positive | None = None
    incidence: Angle | Angles | None = None
    two_theta: Angle | Angles | None = None
    azimuth: Number | Angles = 0.0
    normal: Direction | None = None
    along: Direction | None = None


class Path(Table):
    """One term of F: exp(i q.position) emit (H + potential - E_G - z)^-1 absorb |G>.

    Without `emit` it is one step: exp(i q.position) absorb |G>. With `sites` it is
    repeated for each cell, as a `Term` is.
    """

    absorb: OperatorField
    emit: OperatorField | None = None
    potential: OperatorField = Operator()
    position: Vector | None = None
    channel: Text = "custom"
    sites: Addresses | None = None


class Spectrum(Table):
    """The [spectrum] table."""

    kind: Annotated[
        Literal[
            "rixs",
            "xas",
            "raman",
            "two-photon",
            "photoemission",
            "pair-photoemission",
            "structure-factor",
            "custom",
        ],
        Name,
    ]
    channels: Annotated[list[str], Field(min_length=1), BeforeValidator(listed)] | None = None
    core_potential: Number = 0.0
    edge: Number = 0.0
    gamma: Positive | None = None
    eta: NotNegative | Widths | None = None
    omega_resolution: NotNegative | None = None
    omega_in: Edges | Axis | None = Field(None, union_mode="left_to_right")
    omega: Axis | None = None
    L3_peak: Number | None = None
    gamma_L2: Positive | None = None
    L2_from: Number | None = None
    powder: bool | None = None
    q_over_pi: Momenta | None = None
    q_resolution_over_pi: WidthInQ | None = None
    k_over_pi: tuple[Vector, Vector] | None = None
    elastic: bool = True
    approximation: Annotated[Literal["ultrashort-lifetime"], Name] | None = None
    geometry: Geometry | None = None
    paths: Annotated[list[Path], Field(min_length=1)] | None = None
    domains: Annotated[list[Frame], Field(min_length=1, max_length=MAX_ANGLES)] | None = None
    domain_weights: Weights | None = None
    fluorescence: bool | None = None


class Solver(Table):
    """The [solver] table."""

    backend: Annotated[Literal["ed", "mps"], Name] | None = None
    method: Annotated[
        Literal["msbicg", "msbicg-paper", "msbicg-whole", "bicgstab", "minres"], Name
    ] = "msbicg"
    tolerance: Share | None = None
    accuracy: Share | None = None
    accuracy_of: Annotated[Literal["map", "spectrum"], Name] | None = None
    max_bond: Count | None = None
    symmetry: Annotated[Literal["auto", "abelian"], Name] | None = None
    core_sum: Annotated[
        Literal["exact", "centre"],
        BeforeValidator(lambda v: "centre" if spelling(v) == "center" else spelling(v)),
    ] = "exact"
    memory_limit: Positive | None = None
    checkpoint_seconds: NotNegative = 300.0


class Job(Table):
    """A whole job. `unit` names the unit of its energies, for the figures."""

    title: Text | None = None
    unit: Text | None = None
    parameters: dict[str, Number] | None = None
    lattice: Lattice = Field(default_factory=one_site)
    model: Model
    spectrum: Spectrum
    solver: Solver = Field(default_factory=Solver)


def has_xas(spectrum: Spectrum) -> bool:
    return spectrum.kind in ("rixs", "xas") or any(p.emit is not None for p in spectrum.paths or [])


def energies(axis: list[float] | Grid | str | None) -> Any:
    """An axis that is left out, or still to be chosen, is a single zero."""
    if isinstance(axis, Grid):
        return np.linspace(axis.start, axis.stop, axis.points)
    return np.array(axis if isinstance(axis, list) else [0.0], dtype=float)
