"""Rules that look at the frames which are kept."""

from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.data.files.depth import PERCENTILES
from dpcl_cli.data.steps.decide.facts import Decision, Facts, Verdict
from dpcl_cli.errors import first_few

LISTED = 20


def absent_classes(facts: Facts, decision: Decision) -> Verdict:
    classes = facts.export.description.classes
    absent = [name for name, count in decision.class_pixels(classes).items() if not count]
    if not absent or CITYSCAPES_CLASSES in (classes, facts.classes):
        return None
    cure = "" if facts.export.legend else " If that is wrong, use --encoding to map a label value to the class."
    return f"No pixel has the class {', '.join(absent)}.{cure}"


def empty_labels(facts: Facts, decision: Decision) -> Verdict:
    """No export tells a frame that shows no object from one that nobody annotated."""
    if not decision.empty or facts.export.description.skip_empty or facts.export.kind != "folder":
        return None
    return (
        f"{len(decision.empty)} of {len(decision.scans.pairs)} images are all background: "
        f"{first_few(decision.empty, 4)}. That is right if they show none of the classes. If nobody annotated them, "
        "add --skip-empty to leave them out."
    )


def blank_images(facts: Facts, decision: Decision) -> Verdict:
    if blank := [pair.image for pair, scan in decision.scans if scan.is_blank]:
        return f"{len(blank)} images are blank (a single colour), and are kept: {first_few(blank, LISTED)}."
    return None


def several_pages(facts: Facts, decision: Decision) -> Verdict:
    if paged := [pair.image for pair, scan in decision.scans if scan.pages > 1]:
        cure = "Choose channels with --bands, or save each page as a file"
        return (
            f"{len(paged)} images have several pages, and only the first is read. {cure}: {first_few(paged, LISTED)}."
        )
    return None


def unread_bands(facts: Facts, decision: Decision) -> Verdict:
    if counts := [scan.unread_bands for _, scan in decision.scans if scan.unread_bands]:
        return (
            f"{len(counts)} images have {max(counts)} extra band(s), which the model does not read. "
            "To choose the three that it reads, add --bands, as in --bands 4,1,2."
        )
    return None


def no_data(facts: Facts, decision: Decision) -> Verdict:
    if count := sum(scan.has_gaps for _, scan in decision.scans):
        return f"{count} images have pixels that are marked as no data. Those are neither trained on nor scored."
    return None


def faint_images(facts: Facts, decision: Decision) -> Verdict:
    if decision.depth == "stretch":
        low, high = PERCENTILES
        return (
            "The images have more than 8 bits, but use only part of the possible values. So each image's contrast is "
            f"stretched between its {low} and {high} percentiles, here and in every model trained on them. "
            "Georeferenced tiles share one stretch."
        )
    if decision.depth == "full" and (faint := [pair.image for pair, scan in decision.scans if scan.is_faint]):
        return (
            f"{len(faint)} images use a much smaller range of values than the other images, so they have little "
            f"contrast: {first_few(faint, LISTED)}."
        )
    return None
