"""Voigt lines, widths that depend on the loss, the accuracy of each spectrum, and <F|F>."""

import shutil
import tomllib

import numpy as np
import pandas
import pytest
import xarray
from helpers import ROOT, chain, error, t_j
from ion_jobs import changed, ion
from oracle import Oracle
from scipy.special import wofz

import mpsrixs
from mpsrixs import plotting
from mpsrixs.results._export import export_csv
from mpsrixs.spectra._line_shape import LineShape

TABLE = {"omega": [-3.0, 0.5, 4.0], "width": [0.6, 0.15, 0.5]}
SHAPES = {
    "gaussian": {"eta": None, "omega_resolution": 0.7},
    "table": {"eta": TABLE},
    "both": {"eta": TABLE | {"width": [0.6, 0.0, 0.5]}, "omega_resolution": 0.5},
}
MPS = {"backend": "mps"}


def lines(distance, spectrum):
    """Return the line shape of a job, with omega along the last axis."""
    eta, sigma = spectrum.get("eta") or 0.0, spectrum.get("omega_resolution", 0) / 2.3548200450309
    if isinstance(eta, dict):
        eta = np.interp(spectrum["omega"], eta["omega"], eta["width"])
    if not sigma:
        return eta / np.pi / (distance**2 + eta**2)
    return wofz((distance + 1j * eta) / sigma / 2**0.5).real / sigma / (2 * np.pi) ** 0.5


class Shaped(Oracle):
    """Its maps have one more point at the end of omega, which is the sum of all weights."""

    def intensity(self, final, bra=None, sign=1):
        spectrum = self.job["spectrum"]
        energies, states = self.levels_of(self.h, final)
        ket, bra = (
            np.tensordot(states.conj().T, v, 1) for v in (final, final if bra is None else bra)
        )
        losses = sign * (energies[:, None] - self.excess)
        shapes = lines(losses[..., None] - spectrum["omega"], spectrum)
        shapes = np.concatenate([shapes, np.ones((*losses.shape, 1))], axis=-1)
        if not spectrum.get("elastic", True):
            shapes[np.abs(losses) < self.tie] = 0
        return np.tensordot(
            (bra.conj() * ket).real * self.weights[:, None], shapes, ([0, 1], [0, 1])
        )


def worst_spectrum(found, expected):
    peaks = np.abs(expected).max(axis=-1)
    peaks = np.maximum(peaks, 0.01 * peaks.max(axis=(1, 2), keepdims=True))
    return (np.abs(np.asarray(found) - expected).max(axis=-1) / peaks).max()


def check(job, expected, accuracy, measure=error):
    result = mpsrixs.run(job)
    missed = measure(result.intensity, expected[..., :-1])
    assert result.converged == 1 and missed < min(accuracy, 2 * result.error_estimate + 1e-9)
    assert error(result.total_weight, expected[..., -1]) < accuracy
    return result


@pytest.mark.parametrize("eta", [0.0, 1e-3, 0.2, 0.61, 1.19, 1.2, 30.0])
def test_a_sum_of_resolvents_is_the_voigt_profile(eta):
    omega, energies = np.array([-7.0, 0.0, 0.013, 0.4]), np.linspace(-9, 9, 3601)
    poles = LineShape.of(omega, np.full(4, eta), 0.1).poles
    exact = lines(energies[:, None] - omega, {"eta": eta, "omega_resolution": 0.23548200450309})
    found = poles.values(1 / (energies[:, None] - poles.nodes))
    assert np.abs(found - exact).max() < 3e-12 * exact.max()


@pytest.mark.parametrize("elastic", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "route",
    [{}, {"model": {"temperature": 0.5}}, {"solver": MPS | {"accuracy": 1e-5}}],
    ids=["lanczos", "eigenbasis", "untruncated"],
)
def test_each_line_has_the_shape_that_was_asked_for(route, shape, elastic):
    job = chain(4, [2, 1], elastic=elastic, omega_in=[-3.0, 2.0], **route, **SHAPES[shape])
    check(job, Shaped(job).rixs()[0], 1e-5)


def test_removal_takes_its_width_at_the_energy_that_is_plotted():
    keys = dict.fromkeys(["gamma", "omega_in", "core_potential"]) | SHAPES["both"]
    keys |= {"kind": "photoemission", "channels": ["removal", "addition"]}
    job = chain(4, [2, 2], omega=np.linspace(-5, 9, 29).tolist(), **keys)
    check(job, Shaped(job).photoemission(), 1e-5)


def test_twists_average_the_total_weight():
    job = chain(4, [2, 1], True, **SHAPES["gaussian"])
    each = [Shaped(changed(job, "model", twist_over_pi=[x])).rixs()[0] for x in (0.1, 0.35)]
    check(changed(job, "model", twist_over_pi=[0.1], twist_grid=[2]), np.mean(each, axis=0), 1e-5)


def test_random_vectors_take_the_line_shape(monkeypatch):
    monkeypatch.setattr("ed_backend._backend.is_small", lambda *_: False)
    keys = {"channels": ["spin-flip"], "solver": {"accuracy": 1e-2, "accuracy_of": "spectrum"}}
    job = chain(4, [2, 1], model={"temperature": 0.4}, **keys, **SHAPES["both"])
    check(job, Shaped(job).rixs()[0], 1e-2, worst_spectrum)


def test_a_displaced_oscillator_gives_poissons_weights_at_any_cutoff():
    omega, phonons = np.linspace(-0.2, 1.5, 35), {"frequency": 0.2, "coupling": 0.24}
    keys = dict.fromkeys(["gamma", "omega_in", "core_potential", "eta"])
    keys |= {"kind": "photoemission", "channels": ["addition"], "q_over_pi": [[0.0]]}
    job = chain(1, [1, 0], model={"U": 0.0, "phonons": phonons}, omega=omega, **keys)
    job = changed(job, "spectrum", omega_resolution=0.1)
    weights = np.exp(-1.44) * np.cumprod([1, *(1.44 / np.arange(1, 40))])
    shapes = lines(0.2 * (np.arange(40)[:, None] - 1.44) - omega, job["spectrum"])
    check(job, np.append(weights @ shapes, 1).reshape(1, 1, 1, -1), 1e-5)


def test_lanczos_does_not_stop_before_a_narrow_gaussian_has_seen_its_lines():
    job = chain(6, [3, 2], channels=["spin-flip"], eta=0.0, omega_resolution=0.02, omega_in=[0.5])
    job["spectrum"]["omega"] = [0.0, *np.linspace(6.0, 6.2, 11)]
    check(job, Shaped(job).rixs()[0], 1e-5)


@pytest.mark.filterwarnings("ignore:The spectrum of")
@pytest.mark.parametrize("temperature", [None, 0.1])
def test_a_window_that_no_gaussian_reaches_is_not_converged(temperature):
    keys = {"channels": ["spin-flip"], "omega": [80.0, 90.0], **SHAPES["gaussian"]}
    result = mpsrixs.run(chain(3, [2, 1], model={"temperature": temperature}, **keys))
    assert result.converged == 0 and "outside spectrum.omega" in result.problems
    assert result.total_weight.min() > 0


@pytest.mark.parametrize("large", [False, True])
def test_an_ion_has_the_convolution_of_its_lorentzians(large, request):
    fine, omega = np.linspace(-4, 16, 801), np.linspace(-0.5, 2, 11)
    plain = mpsrixs.run(ion(omega=fine))
    gaussians = 0.025 * lines(fine[:, None] - omega, {"omega_resolution": 0.3})
    area = mpsrixs.run(ion(omega=fine, eta=0.0, omega_resolution=0.3)).intensity.integrate("omega")
    if large:
        request.getfixturevalue("as_if_large")
    expected = np.concatenate([plain.intensity.values @ gaussians, area.values[..., None]], -1)
    job = changed(ion(omega=omega, omega_resolution=0.3), "solver", accuracy_of="spectrum")
    result = mpsrixs.run(job)
    assert result.converged == 1 and worst_spectrum(result.intensity, expected[..., :-1]) < 1e-5
    assert error(result.total_weight, expected[..., -1]) < 1e-5


def free_fermions(sites, filled, job):
    """Return spin-flip RIXS with no interaction, and its total weight, as `Shaped` does."""
    spectrum, maps = job["spectrum"], []
    energies, orbitals = np.linalg.eigh(-np.eye(sites, k=1) - np.eye(sites, k=-1))
    losses = energies[filled:] - energies[:filled, None]
    shapes = lines(losses[..., None] - spectrum["omega"], spectrum)
    shapes = np.concatenate([shapes, np.ones((*losses.shape, 1))], axis=-1)
    poles = np.abs(energies[filled:, None] - spectrum["omega_in"] - 1j * spectrum["gamma"]) ** -2
    for (q,) in spectrum["q_over_pi"]:
        vertex = (orbitals.T * np.exp(1j * np.pi * q * np.arange(sites))) @ orbitals
        weights = 2 / sites * np.abs(vertex[:filled, filled:]) ** 2
        maps.append(np.einsum("hp,pz,hpw->zw", weights, poles, shapes))
    return np.array([maps])


def test_a_truncated_mps_holds_a_weak_spectrum_to_its_own_peak():
    keys = {"channels": ["spin-flip"], "omega_in": [0.5, -12.0], "core_potential": 0.0}
    keys |= {"solver": MPS | {"accuracy_of": "spectrum"}, "omega": np.linspace(0, 5, 21)}
    job = chain(10, [4, 4], model={"U": 0.0}, eta=0.0, omega_resolution=1.2, **keys)
    expected = free_fermions(10, 4, job)
    assert expected[0, 0, 1].max() < 0.02 * expected.max()
    result = check(job, expected, 1e-2, worst_spectrum)
    assert result.discarded_weight_final > 0


def test_a_gaussian_ends_the_evolution_sooner_than_a_lorentzian_as_wide(sweeping):
    keys = dict.fromkeys(["gamma", "omega_in", "core_potential"]) | {"channels": ["spin"]}
    keys |= {"kind": "structure-factor", "omega": np.linspace(0, 4, 41)}
    job = t_j(10, [5, 5], model={"J": 1.0}, solver=MPS | {"max_bond": 24}, **keys)
    times = []
    for shape in ({"eta": 0.15}, {"eta": 0.0, "omega_resolution": 0.3}):
        own = changed(job, "spectrum", **shape)
        result, exact = mpsrixs.run(own), mpsrixs.run(changed(own, "solver", backend="ed"))
        assert result.discarded_weight_final > 0 and error(result.intensity, exact.intensity) < 1e-2
        times.append(result.time_reached)
    assert times[1] < 0.8 * times[0]


@pytest.mark.slow
def test_an_infinite_free_chain_has_the_structure_factor_q_over_pi():
    keys = dict.fromkeys(["gamma", "omega_in", "core_potential", "eta"])
    keys |= {"kind": "structure-factor", "channels": ["charge"], "elastic": False}
    keys |= {"q_over_pi": [[0.3], [0.6]], "q_resolution_over_pi": 0.25, "omega_resolution": 2.0}
    job = chain(2, None, model={"U": 0.0, "hole_doping": 0.0}, omega=np.linspace(-4, 9, 27), **keys)
    job = changed(job, "solver", accuracy=0.05, accuracy_of="spectrum")
    result = mpsrixs.run(changed(job, "lattice", sites="infinite"))
    assert result.converged == 1
    for weight in (result.total_weight, result.intensity.integrate("omega")):
        np.testing.assert_allclose(weight.values.ravel(), [0.3, 0.6], rtol=1e-2)


def test_a_centre_site_sum_has_the_weight_of_its_own_map(sweeping):
    omega, solver = np.linspace(-4, 24, 57), MPS | {"core_sum": "centre", "max_bond": 24}
    keys = {"channels": ["spin-conserved"], "omega_in": [-1.0], "q_over_pi": [[0.2], [1.0]]}
    job = chain(6, [3, 3], omega=omega, eta=0.0, omega_resolution=1.5, solver=solver, **keys)
    result, exact = mpsrixs.run(job), mpsrixs.run(changed(job, "solver", backend="ed"))
    assert result.discarded_weight_final > 0 and error(result.intensity, exact.intensity) < 1e-2
    assert error(exact.total_weight, exact.intensity.integrate("omega")) < 1e-5
    assert error(result.total_weight, exact.total_weight) < 1e-2


@pytest.mark.parametrize("temperature", [None, 0.5])
def test_ed_holds_a_weak_spectrum_to_its_own_peak(temperature):
    keys = {"omega_in": [-20.0, -9.0, -3.0, 0.5, 6.0, 15.0], "gamma": 0.5, "elastic": False}
    job = chain(5, [3, 2], model={"temperature": temperature}, eta=0.1, **keys)
    job["solver"] = {"accuracy": 1e-2, "accuracy_of": "spectrum"}
    check(job, Shaped(job).rixs()[0], 1e-2, worst_spectrum)


def test_the_stated_error_is_that_of_the_weakest_spectrum():
    job = chain(6, [3, 3], omega_in=[-20.0, 0.5], solver={"tolerance": 1e-3, "accuracy": 0.5})
    by_map, by_spectrum = (
        mpsrixs.run(changed(job, "solver", accuracy_of=x)) for x in ("map", "spectrum")
    )
    missed = worst_spectrum(by_spectrum.intensity, Shaped(job).rixs()[0][..., :-1])
    assert by_spectrum.error_estimate > max(missed, 1.5 * by_map.error_estimate)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"eta": 0}, "spectrum.eta = 0 .* spectrum.omega_resolution"),
        ({"eta": None, "omega_resolution": 0}, "spectrum.eta is missing"),
        ({"eta": -0.1, "omega_resolution": 1}, "spectrum.eta = -0.1 must be 0 or more"),
        ({"omega_resolution": -1}, "spectrum.omega_resolution = -1 must be 0 or more"),
        ({"eta": [0.1, 0.2]}, "spectrum.eta = .* omega = .* width ="),
        ({"eta": {"omega": [0, 1]}}, "spectrum.eta.width is missing"),
        ({"eta": {"omega": [1, 0], "width": [1, 2]}}, "spectrum.eta.omega = .* Sort"),
        ({"eta": {"omega": [0, 1], "width": [1]}}, "spectrum.eta has 2 .* one width for each"),
        ({"eta": {"omega": [0, 1], "width": [1, -1]}}, "spectrum.eta.width = .* 0 or more"),
        ({"eta": {"omega": [0, 1], "width": [1, 0]}}, "spectrum.eta.width holds 0"),
    ],
)
def test_a_line_without_a_width_is_refused(keys, words):
    for job in (chain(4, 4, **keys), ion(**keys)):
        with pytest.raises(mpsrixs.InputError, match=words):
            mpsrixs.run(job)


def test_results_carry_their_line_shape_and_total_weight(tmp_path):
    job = chain(3, [2, 1], eta=mpsrixs.Widths(**TABLE), omega_resolution=0.8)
    result = mpsrixs.run(job)
    assert mpsrixs.run(tomllib.loads(result.job)).equals(result)
    scan = mpsrixs.scan(job, {"spectrum.omega_resolution": [0.0, 0.8]})
    mpsrixs.save(scan, tmp_path / "scan.nc")
    export_csv(scan := mpsrixs.load(tmp_path / "scan.nc"), tmp_path / "scan.csv")
    column = pandas.read_csv(tmp_path / "scan.csv")["total_weight"].to_numpy()
    for weights in column.reshape(scan.intensity.shape)[..., 0]:
        assert error(weights, result.total_weight) < 1e-9
    wider = mpsrixs.broaden(result, 0.5)
    assert wider.total_weight.equals(result.total_weight)
    data = wider.intensity[0, 0, 0].reset_coords(drop=True)
    assert plotting.plot_comparison(result, data, resolution=0.5)[0].axes


def test_a_sum_from_an_earlier_release_has_no_total_weight(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/v1/thermal-checkpoint.zip", tmp_path)
    job = tomllib.loads(mpsrixs.load(ROOT / "tests/formats/v1/thermal.nc").job)
    result = mpsrixs.run(job, checkpoint=tmp_path)
    assert result.converged == 1 and result.total_weight.isnull().all()


@pytest.mark.parametrize("eta", [0.0, TABLE], ids=["gaussian", "table"])
def test_a_fit_finds_the_resolution(eta):
    keys = {"channels": ["spin-conserved"], "omega_in": [0.5], "eta": eta}
    omega = np.linspace(-2, 8, 81)
    job = chain(3, [2, 1], omega=(omega - 0.03).tolist(), omega_resolution=0.6, **keys)
    line = lines(omega - 0.03, job["spectrum"])
    data = xarray.DataArray(Shaped(job).rixs()[0][0, 0, 0, :-1] + 0.2 * line, {"omega": omega})
    found = mpsrixs.fit(
        changed(job, "spectrum", omega_resolution=0.8),
        data,
        {"spectrum.omega_resolution": (0.2, 1.5)},
        omega_offset="shared",
        elastic_peak="shared",
    )
    values = found.value.sel(parameter=["spectrum.omega_resolution", "omega_offset"])
    np.testing.assert_allclose(values, [0.6, 0.03], atol=1e-3)


def test_a_fit_adds_its_own_resolution_to_a_table_of_widths():
    keys = {"channels": ["spin-conserved"], "omega_in": [0.5], "eta": TABLE}
    fine, omega = np.linspace(-5, 11, 3201), np.linspace(-2, 8, 81)
    job = chain(3, [2, 1], omega=fine.tolist(), **keys)
    sharp = Shaped(job).rixs()[0][0, 0, 0, :-1] + 0.2 * lines(fine, job["spectrum"])
    data = 0.005 * sharp @ lines(fine[:, None] - omega, {"omega_resolution": 0.5})
    found = mpsrixs.fit(
        changed(job, "spectrum", eta=TABLE | {"width": [0.6, 0.2, 0.5]}),
        xarray.DataArray(data, {"omega": omega}),
        {"spectrum.eta.width[1]": (0.05, 0.4)},
        resolution=0.5,
        elastic_peak="shared",
    )
    assert found.value[0] == pytest.approx(0.15, abs=1e-3)
    assert np.abs(found.simulation.values - data).max() < 1e-3 * data.max()
