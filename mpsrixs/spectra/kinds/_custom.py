"""The user's own operators."""

from mpsrixs.spectra._scattering import Pole
from mpsrixs.spectra.paths._process import Channel, Setup


def custom(setup: Setup, channel: str) -> Channel:
    paths = setup.custom[channel]
    # A path of one step has no intermediate state, and so no XAS.
    return Channel([paths], [path for path in paths if not isinstance(path.potential, Pole)])
