"""The command line: flags to analysis calls, nothing else."""

from jaxsurv.cli.commands import main

__all__ = ["main"]
