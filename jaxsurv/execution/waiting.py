"""Say what a long wait is for, in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

DELAY = 2.0
_REFRESH = 0.25


def watched() -> bool:
    """Whether a person is likely to be looking at standard error."""
    with suppress(AttributeError, ValueError):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@dataclass
class _Wait:
    """`steps` holds what is being done, the innermost last; None while something else is shown."""

    name: str
    steps: list[str | None] = field(default_factory=lambda: ["working"])
    over: threading.Event = field(default_factory=threading.Event)
    turn: threading.Lock = field(default_factory=threading.Lock)
    width: int = 0

    def show(self, text: str) -> None:
        with self.turn, suppress(OSError, ValueError):
            if text or self.width:
                print(
                    f"\r{text:{self.width}}", end="" if text else "\r", file=sys.stderr, flush=True
                )
            self.width = len(text)

    def watch(self) -> None:
        begun, pause = time.monotonic(), DELAY
        while not self.over.wait(pause):
            pause = _REFRESH
            if step := self.steps[-1]:
                self.show(f"{self.name}: {step}, {time.monotonic() - begun:.0f} s")


_current: ContextVar[_Wait | None] = ContextVar("jaxsurv_wait", default=None)


@contextmanager
def announcing(name: str, progress: bool | None = None) -> Iterator[None]:
    """After `DELAY` seconds in this block, keep a line on standard error that says what it is doing."""
    if _current.get() or not (watched() if progress is None else progress):
        yield
        return
    wait = _Wait(name)
    token, watcher = _current.set(wait), threading.Thread(target=wait.watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        _current.reset(token)
        wait.over.set()
        watcher.join()
        wait.show("")


@contextmanager
def doing(step: str | None) -> Iterator[None]:
    """Name what this block does. With None it writes to standard error itself, and the line is cleared."""
    if (wait := _current.get()) is None:
        yield
        return
    wait.steps.append(step)
    if step is None:
        wait.show("")
    try:
        yield
    finally:
        wait.steps.pop()
