"""The `ope` command. Each flag is a keyword of the Python function that it calls.

Help and usage errors must not wait for NumPy or pandas. So the modules that declare flags import
the rest of `ope` inside the functions that do the work.
"""

from ope.cli.app import main

__all__ = ["main"]
