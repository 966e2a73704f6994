"""What the user should know of frames that are kept, and the rule for their depth."""

from collections.abc import Iterable

from dpcl_cli.data.classes import BACKGROUND, IGNORE
from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.discovery.inventory import Inventory
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.depth import PERCENTILES, Depth
from dpcl_cli.data.indexing.advice import as_flags, spell
from dpcl_cli.data.indexing.scan import Scan
from dpcl_cli.data.indexing.survey import Survey

LISTED = 20


def remark_on_images(scans: Iterable[Scan], findings: Findings) -> Depth:
    blank, paged, faint, deep = [], [], [], 0
    for scan in scans:
        blank += [scan.image.path] * scan.is_blank
        paged += [scan.image.path] * (scan.pages > 1)
        faint += [scan.image.path] * bool(scan.is_faint)
        deep += scan.is_faint is not None and not scan.is_blank
    if blank:
        findings.notes.append(f"{len(blank)} images are blank, of one colour, and are kept: {_some(blank)}.")
    if paged:
        cure = "To use the others, save each page as a file"
        findings.notes.append(
            f"{len(paged)} frames have several pages, and only the first is read. {cure}: {_some(paged)}."
        )
    if 2 * len(faint) > deep:
        low, high = PERCENTILES
        findings.notes.append(
            f"The images have more than 8 bits, and do not fill their type's range. Each is stretched between its own "
            f"{low} and {high} percentiles, here and in every model trained on them."
        )
        return "stretch"
    if faint:
        findings.notes.append(f"{len(faint)} images use little of the range that the others fill: {_some(faint)}.")
    return "full" if deep else "auto"


def remark_on_ignored(chosen: Encoding, survey: Survey, inventory: Inventory) -> None:
    """Where black or white is taken for void, though no one said so."""
    classes, notes = inventory.description.classes, inventory.findings.notes
    if inventory.description.encoding or inventory.place.draw:
        return
    if len(classes) == 2 and chosen.values.get(IGNORE) == IGNORE and survey.binary > survey.outlined:
        both = spell({0: classes[0], 1: classes[1], IGNORE: classes[1]})
        notes.append(
            f"{survey.binary} labels hold only 0 and 255, and 255 is ignored. If it is void, say so with --encoding "
            f"train-ids. If it is {classes[1]} too, add {as_flags({'classes': ','.join(classes), 'encoding': both})}"
        )
    black = sum(count for (_, color), count in survey.pixels.items() if color == 0)
    is_listed = any(entry.color == 0 or entry.name == BACKGROUND for entry in inventory.place.legend)
    if black and chosen.name == "listed-colors" and not is_listed and BACKGROUND not in classes:
        notes.append(
            f"The class list lacks black, so {black / survey.pixels.total():.0%} of the pixels are ignored. "
            f"To learn it, add {as_flags({'classes': ','.join([BACKGROUND, *classes])})}"
        )


def _some(paths: list[str]) -> str:
    return ", ".join(paths[:LISTED]) + (f" and {len(paths) - LISTED} more" if len(paths) > LISTED else "")
