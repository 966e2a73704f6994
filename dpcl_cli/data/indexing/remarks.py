"""What the user should know of frames that are kept, and the rule for their depth."""

from collections.abc import Iterable

from dpcl_cli.data.discovery.findings import Findings
from dpcl_cli.data.files.depth import PERCENTILES, Depth
from dpcl_cli.data.indexing.scan import Scan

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


def _some(paths: list[str]) -> str:
    return ", ".join(paths[:LISTED]) + (f" and {len(paths) - LISTED} more" if len(paths) > LISTED else "")
