"""Compiled programs on disk, so that another process need neither trace nor compile them.

Nothing here may fail or change a result: an entry that cannot be used is only compiled again. Entries
are not a stored format, since each belongs to one exact version of the source.
"""

import hashlib
import logging
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from jaxsurv.execution.fingerprints import PACKAGE

MAX_BYTES = 2**28
_DIGEST_BYTES = 32
# The other libraries whose code or numbers can end up in a program.
_TRACED = ("optax", "scipy")
_stderr_turn = threading.Lock()


class Executable(NamedTuple):
    """Compiled code, and whether it calls LAPACK, which only one thread may do at a time."""

    run: Compiled
    lapack: bool


def cache_folder() -> Path | None:
    """JAXSURV_CACHE, or jaxsurv in the user's cache folder; None if that is "off" or not private."""
    given = os.environ.get("JAXSURV_CACHE")
    if given == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(given) if given else Path(base or Path.home() / ".cache") / "jaxsurv"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _private(folder.stat()) and (hasattr(os, "geteuid") or _in_profile(folder)):
            return folder
        _say_off(f"others may be able to write in {folder}")
    except (OSError, RuntimeError) as error:
        _say_off(f"their folder cannot be made ({error})")
    return None


@cache
def _say_off(reason: str) -> None:
    logging.getLogger("jaxsurv").warning(
        f"Compiled programs are not kept between runs, as {reason}. Set JAXSURV_CACHE to a folder that "
        "only you can write (mode 700, or on Windows within your profile), or to off."
    )


def _in_profile(folder: Path) -> bool:
    """Windows has no modes to check, but keeps other users out of a user's own profile."""
    return folder.resolve().is_relative_to(Path.home().resolve())


def _private(status: os.stat_result) -> bool:
    """The files are programs, so no one else may be able to write them."""
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o022
    )


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# Read on import: a file that is edited later is not the one that this process runs.
SOURCE = _source_digest()


@cache
def _machine() -> str:
    """The releases and the hardware, which hold for the life of a process."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor = str([x for x in lines if x.startswith(("model", "flags", "Features", "CPU"))])
    except OSError:
        processor = platform.processor() + platform.node()
    devices = jax.local_devices()
    hardware = [(x.platform, x.device_kind, x.client.platform_version) for x in devices]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    releases = (
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        *map(version, _TRACED),
    )
    return str((SOURCE, releases, platform.machine(), processor, cores, hardware))


def entry(description: str) -> Path | None:
    """The file of the program with this `description`, here and under JAX's present settings."""
    if (folder := cache_folder()) is None:
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    key = hashlib.sha256(str((description, _machine(), settings, flags)).encode())
    return folder / f"jit_{key.hexdigest()[:40]}-cache"


def _signed(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def load(path: Path) -> Executable | None:
    """The stored program, or None if it is absent, damaged or someone else's."""
    try:
        with path.open("rb") as stream:
            if not _private(os.fstat(stream.fileno())):
                return None
            digest, payload = stream.read(_DIGEST_BYTES), stream.read()
        if digest != _signed(path, payload):
            return None
        from jax.experimental.serialize_executable import deserialize_and_load

        code, inputs, outputs = pickle.loads(payload)
        with _without_false_alarms():
            run = deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
    except Exception:  # JAX does not say what it may raise
        return None
    with suppress(OSError):
        os.utime(path)
    return Executable(run, lapack=False)


def save(path: Path, executable: Executable) -> None:
    """Store a program, whole or not at all, and keep the folder within its bound."""
    from jax.experimental.serialize_executable import serialize

    if executable.lapack:  # its kernels are only registered by tracing
        return
    with suppress(Exception):
        payload = pickle.dumps(serialize(executable.run))
        handle, name = tempfile.mkstemp("-cache", "jit_part-", path.parent)
        with os.fdopen(handle, "wb") as stream:
            stream.write(_signed(path, payload) + payload)
        os.replace(name, path)
        prune(path.parent)


def prune(folder: Path, most: int = MAX_BYTES) -> None:
    """Delete the least recently used programs beyond `most` bytes, and no other file."""
    with suppress(OSError):  # another process may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most -= status.st_size
            if most < 0:
                path.unlink()


@contextmanager
def _without_false_alarms() -> Iterator[None]:
    """On loading, jaxlib 0.10.0 and 0.10.1 log their own tuning flags as features that the CPU lacks.

    They write straight to standard error, so that is held back for the moment, and passed on
    without those lines.
    """
    if jaxlib.__version__ not in ("0.10.0", "0.10.1"):
        yield
        return
    with _stderr_turn, tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.writelines(line for line in held if b"feature +prefer-no-" not in line)
