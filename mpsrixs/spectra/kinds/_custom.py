"""The user's own operators."""

from mpsrixs.spectra.paths._process import Channel, Setup


def custom(setup: Setup, channel: str) -> Channel:
    return Channel([setup.custom[channel]])
