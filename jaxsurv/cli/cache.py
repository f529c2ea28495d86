"""Keep compiled programs between commands."""

import os
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 2**28


def cache_folder() -> Path | None:
    """JAXSURV_CACHE, or jaxsurv in the user's cache folder; None if that is "off" or unusable."""
    given = os.environ.get("JAXSURV_CACHE")
    if given == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(given) if given else Path(base or Path.home() / ".cache") / "jaxsurv"
        # The files are programs, so no one else may write them.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def use_cache() -> None:
    """Point JAX at the cache, unless the user has their own. Call it before JAX is imported."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache_folder()) is None:
        return
    prune(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # On loading a program, jaxlib 0.10.1 logs its own tuning flags as features that the CPU lacks.
    # A parent process that imported JAX leaves the level at 1.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"


def prune(folder: Path, most: int = MAX_BYTES) -> None:
    """Delete the oldest of JAX's entries beyond `most` bytes, and no other file."""
    with suppress(OSError):  # another command may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most -= status.st_size
            if most < 0:
                path.unlink()
