"""The `ocp` command."""

from ocp.cli.commands import main

__all__ = ["main"]
