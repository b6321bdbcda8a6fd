"""The `ope` command. Each flag is a keyword of the Python function that it calls."""

from ope.cli.app import main

__all__ = ["main"]
