"""The command line: flags to analysis calls, nothing else."""

import gc
import io
import sys

from jaxsurv.cli.commands import main


def run() -> None:
    """Run the `jaxsurv` command as a process of its own."""
    # Importing JAX and pandas makes a million objects that never die. Searching them for cycles,
    # on the way in and again at exit, takes a fifth of a short run.
    gc.set_threshold(1_000_000)
    # Redirected output on Windows is in a code page that lacks most characters, such as Λ.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(prog_name="jaxsurv")
    finally:
        gc.freeze()
