"""The user's own operators."""

from mpsrixs.spectra._process import Channel, Setup, Step


def custom(setup: Setup, channel: str) -> Channel:
    steps = [
        Step(
            path.absorb,
            path.emit,
            path.potential,
            None if path.position is None else tuple(path.position),
        )
        for path in setup.job.spectrum.paths or []
        if path.channel == channel
    ]
    return Channel([steps])
