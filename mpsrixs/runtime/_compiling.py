"""Learn that kernels are being compiled, in this process or on a Dask worker."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

ON_A_WORKER = "mpsrixs:compile"  # a topic of Dask's events, and a kind of numba's


class _Once(event.Listener):
    def __init__(self, notify: Callable[[], object]) -> None:
        self._waiting = {"first": notify}

    def on_start(self, _: event.Event) -> None:
        if notify := self._waiting.pop("first", None):  # only one thread can pop it
            notify()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def on_compiling(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` when compiling first begins. What numba's cache supplies does not count."""
    once = _Once(notify)
    with event.install_listener("numba:compile", once), event.install_listener(ON_A_WORKER, once):
        yield


def relay_compiling(_: object) -> None:
    """Pass a worker's event on to the listeners of this process."""
    event.start_event(ON_A_WORKER)
