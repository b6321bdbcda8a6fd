"""Run a command, and turn whatever goes wrong into a sentence and an exit code."""

import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ope.cli import commands
from ope.cli.flags import switch, with_flag_sets
from ope.errors import InputError, printable

TRACEBACK = "OPE_TRACEBACK"

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for _command in (commands.collect, commands.evaluate, commands.check):
    app.command()(with_flag_sets(_command))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"factored-ope {version('factored-ope')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, switch("--version", "Show the version and exit.", callback=_show_version)
    ] = False,
) -> None:
    """Learn what a policy is worth from logs, without running it.

    Loading a Stable-Baselines3 zip runs code in it: use only files that you trust.
    """


def main(args: Sequence[str] | None = None) -> int:
    """Return 0 for an answer of any verdict, 1 for an error, and 2 for a malformed command."""
    args = list(sys.argv[1:] if args is None else args)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    command = typer.main.get_command(app)
    try:
        # A report quotes the command line, which it finds as `context.obj`.
        code = command.main(args or ["--help"], "ope", standalone_mode=False, obj=args)
    except Exception as error:
        if os.environ.get(TRACEBACK):
            raise
        one_line = " ".join(_explain(error).split())
        print(f"Error: {printable(one_line)}", file=sys.stderr)
        return int(getattr(error, "exit_code", 1))
    return int(code or 0)


def _explain(error: BaseException | None) -> str:
    """What went wrong and what to do, for someone who does not see the traceback."""
    if isinstance(error, typer.Abort):  # Typer's name for an EOFError
        error = error.__cause__
    if isinstance(error, InputError):
        return str(error)
    # Typer's usage errors are Click's classes in some versions, and its own in others.
    if error is not None and hasattr(error, "format_message"):
        context = getattr(error, "ctx", None)
        message = error.format_message()
        stop = "" if message.endswith((".", "?")) else "."
        command = context.command_path if context else "ope"
        return f"{message}{stop} See '{command} --help'."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer episodes, or a machine with more."
    return (
        f"Stopped by {type(error).__name__}: {str(error).rstrip('.')}. "
        f"Set {TRACEBACK}=1 to see where."
    )
