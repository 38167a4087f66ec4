"""The spectroscopies that a job can name."""

from dataclasses import dataclass

from mpsrixs.spectra.kinds import _custom, _linear, _optical, _pair, _photoemission, _rixs
from mpsrixs.spectra.paths import _polarization
from mpsrixs.spectra.paths._process import Spectroscopy


@dataclass(frozen=True)
class Kind:
    build: Spectroscopy
    channels: tuple[str, ...]
    required: tuple[str, ...]  # keys of [spectrum], besides kind and those of the FINAL state
    optional: tuple[str, ...]
    omega_label: str = "energy loss"


RESONANT, FINAL = ("gamma", "omega_in"), ("omega",)
_RESOLUTION = "q_resolution_over_pi"
KINDS = {
    "rixs": Kind(
        _rixs.rixs,
        (*_rixs.CHANNELS, *_polarization.CHANNELS),
        ("channels", *RESONANT),
        ("q_over_pi", "core_potential", "edge", "geometry", "approximation", _RESOLUTION),
    ),
    "raman": Kind(
        _optical.two_currents, (*_optical.SYMMETRIES, *_optical.PAIRS), ("channels", *RESONANT), ()
    ),
    "two-photon": Kind(
        _optical.two_currents, _optical.PAIRS, ("channels", *RESONANT), (), "total energy absorbed"
    ),
    "pair-photoemission": Kind(
        _pair.pair_photoemission, (), ("k_over_pi", *RESONANT), (), "two-hole energy"
    ),
    # It accepts and ignores the keys of the core hole and the incident energy, so that a RIXS job
    # needs only another kind and other channels to give its linear limit.
    "structure-factor": Kind(
        _linear.structure_factor,
        _linear.CHANNELS,
        ("channels", "q_over_pi"),
        ("core_potential", "edge", _RESOLUTION, *RESONANT),
    ),
    "photoemission": Kind(
        _photoemission.photoemission,
        _photoemission.CHANNELS,
        ("channels", "q_over_pi"),
        (_RESOLUTION,),
        "energy",
    ),
    "custom": Kind(_custom.custom, (), ("paths", *RESONANT), ("q_over_pi", "edge", _RESOLUTION)),
}
