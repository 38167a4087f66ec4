"""The errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A job, file or request that cannot be used. The message names cause and remedy."""


class ClusterLost(ConnectionError):
    """The workers or the scheduler are gone."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after its checkpoint was saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return the remedy for a name that is not among the choices."""
    known = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.6)
    listing = f"Choose from: {', '.join(known.values())}."
    return f"Did you mean '{known[close[0]]}'? {listing}" if close else listing
