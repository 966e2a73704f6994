"""The dataset's classes: from the export's legend, from class lists near its labels, and from the user."""

from dataclasses import replace

from dpcl_cli.data.annotations.class_lists import find_class_list
from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.annotations.legend import cityscapes_encoding, class_finder, classes_of, names_overlap
from dpcl_cli.data.annotations.nearest_lists import ClassList, differing, distinct, nearest_lists, translator
from dpcl_cli.data.classes import (
    BACKGROUND,
    CITYSCAPES_CLASSES,
    IGNORE,
    MAX_CLASSES,
    NO_CLASS,
    class_name,
    is_unlabelled,
    is_void,
)
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.description import Description
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.errors import DpclError, first_few, suggest
from dpcl_cli.system import shell_line


def with_classes(export: Export, findings: Findings) -> Export:
    """The export with its legend, and with a description that knows the classes."""
    if export.kind == "folder" and not export.legend:
        export = _with_class_lists(export, findings)
    if export.legend:
        export = _with_named_classes(export)
    usual = classes_of(export.legend, export.description.rename) or CITYSCAPES_CLASSES
    names = frozenset(entry.name for entry in export.legend)
    export = replace(export, description=replace(export.description, usual_classes=usual, export_names=names))
    _check(export.description)
    findings.notes += [*_left_out(export), *_ignored(export)]
    return export


def _with_class_lists(export: Export, findings: Findings) -> Export:
    """A class list that lies nearby becomes the legend, unless it merely spells out a built-in encoding."""
    root, description, named = export.root, export.description, export.description.named_classes
    lists = nearest_lists(root, (path for part in export.labels for path in part.paths(root)))
    if files := differing(lists):
        cause = f"{files[0]} and {files[1]} list different classes"
        if str(description.keys.get("encoding", "detect")).strip().lower() != "detect":
            findings.notes.append(
                f"{cause}, but your encoding is applied to all labels. "
                "To read each label with the list nearest to it, use --encoding detect"
            )
            return export
        findings.notes.append(f"{cause}, so each label is read by the list nearest to it.")
        return _with_each_list(export, lists, cause)
    # A dataset.yaml that names the classes or the encoding says all, whatever lies beside it.
    if "encoding" in description.keys or (named and "classes" not in description.options):
        return export
    between = (each.file.parent for each in distinct(lists))
    legend, used = find_class_list([root, *(root / part.folder for part in export.labels[:3]), *between])
    if used and (other := differing({"": ClassList(tuple(legend), used[0])} | lists)):
        findings.notes.append(f"{other[1]} lists other classes, and is not used. If it is right, remove {used[0]}.")
    if declared := cityscapes_encoding(legend):
        return replace(export, declared_encoding=declared, declared_names=[entry.name for entry in legend])
    if len(classes_of(legend, description.rename)) < 2 or (named and not names_overlap(legend, description)):
        return export
    findings.notes.append(f"The classes come from {used[0]}.")
    if unlisted := [folder for folder, each in lists.items() if each is None]:
        findings.notes.append(
            f"There is no class list for {first_few(unlisted, 4)}. Check that the same classes apply there."
        )
    watched = dict.fromkeys([*export.files, *used, *(each.file for each in distinct(lists))])
    return replace(export, legend=legend, files=[*watched], is_legend_loose=True)


def _with_each_list(export: Export, lists: dict[str, ClassList | None], cause: str) -> Export:
    if unlisted := [folder for folder, each in lists.items() if each is None]:
        raise DpclError(f"{cause}, and {export.root / unlisted[0]} has no class list. Copy the right one there.")
    legend = [entry._replace(value=None) for each in distinct(lists) for entry in each.legend]
    files = dict.fromkeys([*export.files, *(each.file for each in distinct(lists))])
    draw = translator(export.root, {folder: each for folder, each in lists.items() if each})
    return replace(export, legend=legend, files=[*files], draw=draw)


def _with_named_classes(export: Export) -> Export:
    """The classes that the user names choose among those of the legend, or else take its place."""
    description = export.description
    if len(own := classes_of(export.legend, description.rename)) < 2:
        voids = [entry.name for entry in export.legend if is_void(entry.name) and entry.name != NO_CLASS]
        cure = f"To learn '{voids[0]}', add {_renaming(voids[0])}" if voids else "Label something, and export again."
        raise DpclError(f"The {export.format} export in {export.root} names no class. {cure}")
    if not description.named_classes or names_overlap(export.legend, description):
        return export
    if export.draw:
        cause = f"{description.origin('classes')} has none of the classes that the annotations name."
        raise Refusal(
            cause,
            "Choose from the classes in the command below, and use --rename to change their names",
            classes=",".join(own[:MAX_CLASSES]),
        )
    return replace(export, legend=())


def _check(description: Description) -> None:
    classes, origin = description.label_classes, description.origin("rename")
    if len(classes) > MAX_CLASSES:
        cause = f"The export has {len(classes):,} classes, and the limit is {MAX_CLASSES}."
        raise Refusal(cause, "Edit --classes to list the classes that you need", classes=",".join(classes[:20]))
    known = [*dict.fromkeys([*map(class_name, classes), *sorted(description.export_names - {NO_CLASS})])]
    if unknown := [name for name in description.rename if name not in known and name != NO_CLASS]:
        cure = "" if description.export_names or description.named_classes else " Name your own with --classes."
        raise DpclError(f"{origin} names '{unknown[0]}', which is not a class. {suggest(unknown[0], known)}{cure}")
    chosen = {*map(class_name, classes)}
    for old, new in description.rename.items():
        if new == str(IGNORE) and new not in known:
            raise DpclError(f"{origin} would make a class named {new}. To ignore '{old}', write {old}=ignore.")
        if old not in chosen and new in chosen & description.export_names and description.rename.get(new, new) != new:
            raise DpclError(
                f"'{new}' is both an old and a new name in {origin}, so {description.origin('classes')} is unclear. "
                f"List the classes by their old names, such as '{old}'."
            )
    if len(kept := description.classes) < 2:
        cause = f"The only class that is not ignored or merged is {kept[0]}." if kept else "Every class is ignored."
        raise DpclError(f"{cause} Keep at least two, the background included.")


def _left_out(export: Export) -> list[str]:
    description = export.description
    if not (named := description.named_classes) or not export.legend:
        return []
    new_names = {name: description.rename.get(name, name) for name in description.usual_classes if name not in named}
    others = [old for old, new in new_names.items() if new not in (*named, BACKGROUND) and not is_void(new)]
    fate = "join the background" if BACKGROUND in named else "are ignored"
    return [f"{len(others)} of the export's classes {fate}: {', '.join(others[:24])}."] if others else []


def _ignored(export: Export) -> list[str]:
    """Notes on the names that mean no class. In some fields, "void" is the class that the user wants to find."""
    description, notes = export.description, []
    index_of, own = class_finder(export.legend, description), description.usual_classes
    listed = [entry.name for entry in export.legend if index_of(entry.name) == IGNORE and entry.value != IGNORE]
    named = [name for name, new in description.renamed.items() if new is None]
    for name in dict.fromkeys([*listed, *named]):
        if not is_void(name) or name == NO_CLASS or name in description.rename:
            continue
        if is_unlabelled(name) and name in listed:
            cure = f"--classes '{','.join([*own[:24], name])}'"
        elif name in listed and description.named_classes:
            cure = f"--classes {shell_line([','.join([*description.named_classes, 'other'])])} {_renaming(name)}"
        else:
            cure = _renaming(name)
        notes.append(f"Pixels labelled '{name}' are ignored. To train on them as a class, use: {cure}")
    return notes


def _renaming(name: str) -> str:
    return shell_line(["--rename", f"{name}=other"])
