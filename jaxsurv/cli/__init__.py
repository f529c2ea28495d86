"""The command line: flags to analysis calls, nothing else."""

import gc

from jaxsurv.cli.commands import main


def run() -> None:
    """Run the `jaxsurv` command as a process of its own."""
    # Importing JAX and pandas makes a million objects that never die. Searching them for cycles,
    # on the way in and again at exit, takes a fifth of a short run.
    gc.set_threshold(1_000_000)
    try:
        main(prog_name="jaxsurv")
    finally:
        gc.freeze()
