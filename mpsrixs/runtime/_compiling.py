"""Notice when numba compiles kernels, in this process or on a Dask worker."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

ON_A_WORKER = "mpsrixs:compile"  # both a topic of Dask's events and a kind of numba's


@contextmanager
def on_compiling(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` once, when compilation first begins. Loading from the cache does not count.

    If numba lacks its event interface, `notify` is never called.
    """
    waiting = {"first": notify}
    with ExitStack() as listeners:
        with suppress(ImportError, AttributeError, TypeError):
            from numba.core import event

            class Once(event.Listener):
                def on_start(self, _: object) -> None:
                    if first := waiting.pop("first", None):  # only one thread can pop it
                        first()

                def on_end(self, _: object) -> None:
                    pass

            for kind in ("numba:compile", ON_A_WORKER):
                listeners.enter_context(event.install_listener(kind, Once()))
        yield


def relay_compiling(_: object) -> None:
    """Pass a worker's event on to the listeners of this process."""
    with suppress(ImportError, AttributeError):
        from numba.core import event

        event.start_event(ON_A_WORKER)
