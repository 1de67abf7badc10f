"""Say that a long wait is a compilation, which happens once, and not a solve that hangs."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

# In CPU time, so that a busy machine stays quiet. An ordinary first call takes less.
_QUIET_SECONDS = 10.0
_COMPILED = "/jax/core/compile/backend_compile_duration"
_NOTE = (
    "jaxopt_fr: still compiling. Later calls on the same model reuse the result, and"
    ' jax.config.update("jax_compilation_cache_dir", folder) keeps it for later runs.'
)


class _Watch:
    """Prints the note, unless JAX first reports that the named function has been compiled."""

    def __init__(self) -> None:
        self.name: str | None = None
        self.over = threading.Event()

    def begin(self, name: str) -> None:
        if self.name is None:
            self.name = name
            jax.monitoring.register_event_duration_secs_listener(self.hear)
            threading.Thread(target=self.wait, args=(time.process_time(),), daemon=True).start()

    def hear(self, event: str, duration_secs: float, **about: Any) -> None:
        if event == _COMPILED and str(self.name) in about.get("fun_name", ""):
            self.over.set()

    def wait(self, began: float) -> None:
        while not self.over.wait(_QUIET_SECONDS / 20):
            if time.process_time() - began > _QUIET_SECONDS and sys.stderr is not None:
                print(_NOTE, file=sys.stderr, flush=True)
                return

    def end(self) -> None:
        self.over.set()
        if self.name is not None:
            jax.monitoring.unregister_event_duration_listener(self.hear)


_watch: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def noticed() -> Iterator[None]:
    """A block that compiles a function if it has to."""
    token = _watch.set(watch := _Watch())
    try:
        yield
    finally:
        _watch.reset(token)
        watch.end()


def compiling(name: str) -> None:
    """Start the clock of the enclosing `noticed` block. A call that is cached never gets here."""
    if (watch := _watch.get()) is not None:
        watch.begin(name)
