"""The flags that say how to read a log: the keywords of `ope.load`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

from ope.cli import values
from ope.cli.flags import flag, switch

_PANEL = "Reading the log"


@dataclass(frozen=True)
class Reading:
    columns: Annotated[
        list[str] | None,
        flag(
            "OURS=THEIRS",
            "The file's name for one of our columns, as in reward=click. Repeat for more.",
            _PANEL,
        ),
    ] = None
    actions: Annotated[
        str | None,
        flag(
            "N[,N]",
            "The action space of a file that stores none: 34, or 5,5, or bounds such as -1:1.",
            _PANEL,
        ),
    ] = None
    labels: Annotated[
        list[str] | None,
        flag(
            "FACTOR=A,B",
            "A factor's labels in the order of the policy's actions, as in dose=low,high.",
            _PANEL,
        ),
    ] = None
    sheet: Annotated[str | None, flag("NAME", "The sheet of a workbook.", _PANEL)] = None
    encoding: Annotated[
        str | None, flag("NAME", "That of a text file which is not Unicode, as in cp1251.", _PANEL)
    ] = None
    decimal: Annotated[str | None, flag(".|,", "The decimal mark.", _PANEL)] = None
    dayfirst: Annotated[
        bool | None,
        switch("--dayfirst/--no-dayfirst", "Whether 01/02/2024 is in February.", _PANEL),
    ] = None
    time_limit: Annotated[
        int | None,
        flag("N", "The limit on steps, for an HDF5 or .npz file without timeouts.", _PANEL),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The flags that were given, as keywords of `ope.load`."""
        given = asdict(self)
        given["action_space"] = values.action_space(given.pop("actions"))
        given["columns"] = values.columns(self.columns)
        given["labels"] = values.labels(self.labels)
        return {keyword: value for keyword, value in given.items() if value is not None}
