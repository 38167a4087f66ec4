import matplotlib
import pytest
import tomli_w
from hypothesis import HealthCheck, settings

from mpsrixs.runtime._resources import single_threaded_blas

matplotlib.use("agg")
single_threaded_blas.__enter__()  # test processes run side by side
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def job_file(tmp_path):
    def write(job, name="job.toml"):
        (tmp_path / name).write_text(tomli_w.dumps(job), encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def sweeping(monkeypatch):
    """Treat a small lattice as a long one, where no bond can hold every state of a block."""
    monkeypatch.setattr("mpsrixs.mps.blocks._complete.ChargeSector.block_states", lambda *_: 10**9)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("ed_backend.routes._ion_methods._SMALL", 0)
    monkeypatch.setattr("ed_backend.routes._ion_methods._LARGEST_DENSE", 0)
