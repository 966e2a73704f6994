"""The encodings that a dataset's labels may be in, going by all that is known before they are read."""

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.annotations.legend import class_finder, encodings_of
from dpcl_cli.data.classes import CITYSCAPES_CLASSES, IGNORE
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.encodings import COLORS, LABEL_IDS, SYNTHIA_IDS, Encoding, train_ids
from dpcl_cli.data.formats import FORMAT_ENCODINGS
from dpcl_cli.data.steps.layouts import LAYOUTS
from dpcl_cli.data.steps.mapillary import mapillary_encoding

_TABLES = {encoding.name: encoding for encoding in (LABEL_IDS, COLORS, SYNTHIA_IDS, *FORMAT_ENCODINGS)}
ENCODING_NAMES = ("train-ids", "mapillary-ids", *_TABLES)


def possible_encodings(export: Export, declared: str | None) -> list[Encoding]:
    wanted, classes = export.description.encoding, export.description.label_classes
    if export.draw:
        return [train_ids(len(classes))]
    if isinstance(wanted, Encoding):
        return [wanted]
    if export.legend and wanted in (None, "colors"):
        return encodings_of(export.legend, class_finder(export.legend, export.description), len(classes))
    if wanted:  # other tools' palettes extend that of Cityscapes
        names = [wanted, *(each.name for each in FORMAT_ENCODINGS if each.colors and wanted == "colors")]
    elif classes != CITYSCAPES_CLASSES:
        names = ["train-ids"]
    elif declared:
        names = [declared, "colors"]
    else:
        names = [LAYOUTS[export.kind].usual_encoding or "train-ids", "train-ids", "label-ids", "colors"]
    return [_named_encoding(name, export) for name in dict.fromkeys(names)]


def _named_encoding(name: str, export: Export) -> Encoding:
    classes = export.description.label_classes
    if name == "train-ids":
        return train_ids(len(classes))
    encoding = (mapillary_encoding(export) if name == "mapillary-ids" else _TABLES[name]).for_classes(classes)
    if {*encoding.values.values(), *encoding.colors.values()} == {IGNORE}:
        cause = f"The encoding {name} stands for the Cityscapes classes, and `classes` has none of them."
        raise Refusal(cause, "Let dpcl detect the encoding from the files", encoding="detect")
    return encoding
