"""The `jaxrot` command."""

from jaxrot.cli.commands import main

__all__ = ["main"]
