"""Step 1: the dataset's folders and classes, from names and small files."""

from dataclasses import replace

from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.annotations.legend import cityscapes_encoding, class_finder, classes_of, names_overlap
from dpcl_cli.data.classes import BACKGROUND, CITYSCAPES_CLASSES, IGNORE, MAX_CLASSES
from dpcl_cli.data.command import Command, Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.steps.find.search import doubts, locate
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.possible_encodings import ENCODING_NAMES
from dpcl_cli.errors import DpclError, suggest


def find(command: Command, findings: Findings) -> Export:
    export = locate(command)
    findings.notes += [*doubts(command, export), *export.notes]
    description = Description.read(export.root if command.kind == "folder" else None, command.keys)
    if command.kind == "folder" and not export.legend:
        export = _with_class_list(export, description, findings)
    if export.legend:
        export = _with_named_classes(export, description, findings)
    description = replace(description, usual_classes=classes_of(export.legend) or CITYSCAPES_CLASSES)
    _check(description, export)
    return replace(export, kind=command.kind, description=description)


def _with_class_list(export: Export, description: Description, findings: Findings) -> Export:
    """A class list that lies nearby becomes the legend, unless it merely spells out a built-in encoding."""
    named = description.named_classes
    # A dataset.yaml that names the classes or the encoding says all, whatever lies beside it.
    if "encoding" in description.keys or (named and "classes" not in description.options):
        return export
    legend, files = find_class_list([export.root, *(export.root / part.folder for part in export.labels[:3])])
    if declared := cityscapes_encoding(legend):
        return replace(export, declared_encoding=declared)
    if len(classes_of(legend)) < 2 or (named and not names_overlap(legend, named)):
        return export
    findings.notes.append(f"The classes come from {files[0]}.")
    return replace(export, legend=legend, files=[*export.files, *files], is_legend_loose=True)


def _with_named_classes(export: Export, description: Description, findings: Findings) -> Export:
    """The classes that the user names choose among those of the legend, or else take its place."""
    own, named = classes_of(export.legend), description.named_classes
    if len(own) < 2:
        raise DpclError(
            f"The {export.format} export in {export.root} names no class. Label something, and export again."
        )
    if named and not names_overlap(export.legend, named):
        if export.draw:
            cause = f"{description.origin('classes')} has none of the classes that the annotations name."
            raise Refusal(cause, "Choose among these", classes=",".join(own[:MAX_CLASSES]))
        return replace(export, legend=())
    if named and (others := [name for name in own if name not in named and name != BACKGROUND]):
        fate = "join the background" if BACKGROUND in named else "are ignored"
        findings.notes.append(f"{len(others)} of the export's classes {fate}: {', '.join(others[:24])}.")
    class_of = class_finder(export.legend, named or own)
    for name in dict.fromkeys(entry.name for entry in export.legend):
        if name in ("unlabeled", "unlabelled") and class_of(name) == IGNORE:
            classes = ",".join([*own[:24], name])
            findings.notes.append(f"What is '{name}' is ignored. To learn it as a class: --classes '{classes}'")
    return export


def _check(description: Description, export: Export) -> None:
    if len(description.classes) > MAX_CLASSES:
        cause = f"The export has {len(description.classes):,} classes, and the limit is {MAX_CLASSES}."
        raise Refusal(cause, "Name those that you need", classes=",".join(description.classes[:20]))
    description.check()
    wanted = description.encoding
    if isinstance(wanted, str) and wanted not in ENCODING_NAMES:
        cause = f"{description.origin('encoding')} is '{wanted}', neither a known name nor a map."
        raise Refusal(f"{cause} {suggest(wanted, ENCODING_NAMES)}", "Or have it told from the files", encoding="detect")
    if export.draw and wanted not in (None, "train-ids"):
        cause = f"{export.format} annotations name their classes, so an encoding does not apply."
        raise Refusal(cause, "Without it", encoding="detect")
