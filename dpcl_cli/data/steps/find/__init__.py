"""Step 1: the dataset's folders and classes, from names and small files."""

from dataclasses import replace

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.command import Command, Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.drafts.returning import with_draft_classes
from dpcl_cli.data.steps.find.classes import with_classes
from dpcl_cli.data.steps.find.search import doubts, locate
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.possible_encodings import ENCODING_NAMES
from dpcl_cli.errors import suggest


def find(command: Command, findings: Findings) -> Export:
    export = with_draft_classes(locate(command))
    findings.notes += [*doubts(command, export), *export.notes]
    description = Description.read(export.root if command.kind == "folder" else None, command.keys)
    export = with_classes(replace(export, kind=command.kind, description=description), findings)
    _check(export.description, export)
    return export


def _check(description: Description, export: Export) -> None:
    description.check()
    wanted = description.encoding
    if isinstance(wanted, str) and wanted not in ENCODING_NAMES:
        cause = f"{description.origin('encoding')} is '{wanted}', neither a known name nor a map."
        raise Refusal(
            f"{cause} {suggest(wanted, ENCODING_NAMES)}",
            "You can also let dpcl detect it from the files",
            encoding="detect",
        )
    if export.draw and wanted not in (None, "train-ids"):
        cause = f"{export.format} annotations name their classes, so an encoding does not apply."
        raise Refusal(cause, "Run it without an encoding", encoding="detect")
