"""Each command's result, for a person. Rich's markup is off, so names from the user stay text."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dpcl_cli.progress import duration
from dpcl_cli.system import shell_line

Document = dict[str, Any]
LISTED_IMAGES = 20
INPUT_TITLES = {"from": "fine-tuned from"}
CORRECTING = {
    "labelme": "To correct them, open the folder DIR in LabelMe.",
    "coco": "Correct them in a tool that imports COCO, and unpack its export over DIR.",
    "cvat": "In CVAT, create a task from DIR/images with the labels in labels.json, and upload annotations.xml. "
    "Correct them, and unpack CVAT's export over DIR.",
    "masks": "To correct them, paint over the masks in DIR/SegmentationClass with the colours in labelmap.txt.",
}


def _table(header: Sequence[str], sections: Iterable[Iterable[Sequence[str]]], numbers: bool = True) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    columns = [
        Column(title, justify="right" if numbers and index else "left", overflow="fold")
        for index, title in enumerate(header)
    ]
    table = Table(*columns, box=box.HORIZONTALS, pad_edge=False)
    for rows in sections:
        for row in rows:
            table.add_row(*row)
        table.add_section()
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    console.print(table)


def _score(value: float | None, paper: float | None = None) -> str:
    return ("–" if value is None else f"{value:.2f}") + (f" (paper {paper:.2f})" if paper else "")


def _plain(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _splits(sizes: dict[str, int]) -> str:
    return ", ".join(f"{size:,} {split}" for split, size in sizes.items())


def dataset(summary: Document) -> None:
    print(f"{summary['name']}, in {summary['root']}: {_splits(summary['splits'])}.")
    print(f"Format: {summary['format']}. Labels: {summary['encoding']}.")
    pixels = summary["class_pixels"]
    total = max(sum(pixels.values()), 1)
    _table(["class", "pixels", "share"], [([name, f"{n:,}", f"{n / total:.2%}"] for name, n in pixels.items())])
    for skip in summary["skipped"]:
        print(f"Skipped {skip['file']}: {skip['reason']}")
    for file in summary["resized"]:
        print(f"Mask resized to fit its image: {file}")
    for note in summary["notes"]:
        print(note)
    if targets := summary.get("targets"):
        print(f"Also prepared, as targets: {', '.join(targets)}.")
    print(f"Preview: {summary['preview']}")
    if "next" in summary:
        print(f"Next: {summary['next']}")


def _figures(result: Document) -> list[str]:
    forms = {
        "steps": "{:,} steps",
        "saved_step": "saved at step {:,}",
        "loss": "loss {:.3f}",
        "val_miou": "validation mIoU {:.2f}",
        "clusters": "{} centres",
        "mean_miou": "mean mIoU {:.2f}",
    }
    scores = {**result.get("miou", {}), **result.get("mean_miou_by_mode", {})}
    named = [f"{name} {score:.2f}" for name, score in scores.items()]
    if by_source := result.get("val_miou_by_source"):
        del forms["val_miou"]
        named += [f"{name} validation mIoU {score:.2f}" for name, score in by_source.items()]
    return named + [form.format(result[key]) for key, form in forms.items() if key in result]


def version(description: Document) -> None:
    print(f"{description['path']}: {', '.join(_figures(description)) or 'finished'}.")
    if (samples := Path(description["path"], "samples")).is_dir():
        print(f"Pictures: {samples}")


def imported(versions: Document) -> None:
    for description in versions.values():
        print(f"Imported as {description['path']}")
    if "styles" not in versions:
        print("No centres were given. They will be computed from the source when they are first needed.")


def evaluation(results: Document) -> None:
    targets, paper = results["targets"], results["paper"] or {"miou": {}, "iou": {}, "mean_miou": None}
    per_class = [
        [name, *(_score(scores["iou"][name], paper["iou"].get(key, {}).get(name)) for key, scores in targets.items())]
        for name in results["classes"]
    ]
    totals = [["mIoU", *(_score(scores["miou"], paper["miou"].get(key)) for key, scores in targets.items())]]
    if any("miou_16" in scores for scores in targets.values()):
        totals.append(["mIoU, 16 classes", *(_score(scores.get("miou_16")) for scores in targets.values())])
    for condition in sorted({name for scores in targets.values() for name in scores.get("conditions", {})}):
        cells = (_score(scores.get("conditions", {}).get(condition)) for scores in targets.values())
        totals.append([f"mIoU, {condition}", *cells])
    for title, key in (("classes in the mean", "class_count"), ("images", "images")):
        totals.append([title, *(str(scores[key]) for scores in targets.values())])
    _table(["IoU", *targets], [per_class, totals])
    mean = _score(results["mean_miou"], paper["mean_miou"])
    print(f"Mean mIoU {mean}: seg/{results['seg']}, {results['protocol']} protocol, adaptation {results['tta']}.")
    if paper.get("departures"):
        print(f"The paper's figures are for {paper['recipe']}; this run differs in {', '.join(paper['departures'])}.")
    if results["demo"]:
        print("This is a demo on generated scenes. It shows that dpcl works, not how good the method is.")
    print(f"Results: {Path(results['path'], 'results.json')} and .csv. Pictures: {Path(results['path'], 'samples')}")


def adaptation(results: Document) -> None:
    rows, unadapted = results["results"], results["results"][0]
    cells = (
        [
            row["mode"],
            str(row["steps"]),
            *map(_score, [*row["miou"].values(), row["mean_miou"]]),
            f"{row['mean_miou'] - unadapted['mean_miou']:+.2f}",
        ]
        for row in rows
    )
    _table(["mode", "steps", *unadapted["miou"], "mean", "change"], [cells])
    counts = ", ".join(f"{name} {count}" for name, count in unadapted["class_count"].items())
    print(f"mIoU of seg/{results['seg']}, {results['protocol']} protocol. Classes in the mean: {counts}.")
    print(f"Results: {Path(results['path'], 'results.json')}")


def images(results: Document) -> None:
    for image in results["images"][:LISTED_IMAGES]:
        remark = f" ({image['changed_percent']:.1f}% of pixels changed)" if "changed_percent" in image else ""
        remark += f" (confidence {image['confidence']:.3f})" if "confidence" in image else ""
        picture = image.get("overlay") or image.get("comparison") or image["image"]
        outputs = ", ".join(filter(None, (image["output"], image.get("geotiff"), picture)))
        print(f"{image['input']} → {outputs}{remark}")
        if areas := image.get("square_metres"):
            print("  " + ", ".join(f"{name} {area:,.1f} m²" for name, area in areas.items()))
    if (more := len(results["images"]) - LISTED_IMAGES) > 0:
        print(f"… and {more:,} more; --json lists them all.")
    for video in results.get("videos", ()):
        outputs = ", ".join(video[role] for role in ("output", "overlay") if role in video)
        print(f"{video['input']} → {outputs} (frames: {video['frames']:,}, confidence {video['confidence']:.3f})")
    if "table" in results:
        print(f"Confidence and areas: {results['table']}")
    if drafts := results.get("drafts"):
        print(f"Wrote {drafts['written']:,} draft(s). {CORRECTING[drafts['format']]}".replace("DIR", drafts["folder"]))
        print("Then run:", shell_line(["dpcl", "prepare", "folder", drafts["folder"]]))


def status(state: Document) -> None:
    print(f"Run {state['run']}" + (f", recipe {state['recipe']}" if state["recipe"] else ""))
    if state["datasets"]:
        rows = ([name, data["kind"], _splits(data["splits"]), data["root"]] for name, data in state["datasets"].items())
        _table(["dataset", "kind", "images", "folder"], [rows], numbers=False)
    if state["versions"]:
        firsts: dict[str, Document] = {}
        sections = [[_version_row(entry, firsts.setdefault(entry["stage"], entry))] for entry in state["versions"]]
        _table(["version", "state", "inputs", "settings that differ", "result"], sections, numbers=False)
    if not state["datasets"] and not state["versions"]:
        print("It is empty. To see the whole pipeline on generated data: dpcl run --recipe demo")
    print(f"Next: {state['next']}")


def _version_row(entry: Document, first: Document) -> list[str]:
    """A stage's first version is compared with the defaults, and the later ones with the first."""
    own, base = entry["settings"], {} if entry is first else first["settings"]
    changes = [f"{key}={_plain(own.get(key, 'default'))}" for key in {**own, **base} if own.get(key) != base.get(key)]
    heading = "compared with the defaults:" if entry is first else f"compared with {first['version']}:"
    return [
        f"{entry['stage']}/{entry['version']}",
        entry["state"],
        "\n".join(
            f"{INPUT_TITLES.get(name, name.partition(':')[0])} {value}" for name, value in entry["inputs"].items()
        ),
        "\n".join([heading, *changes] if changes else []),
        "\n".join(_figures(entry["result"])),
    ]


def settings(listing: Document) -> None:
    rows = ([key, _plain(value), listing["descriptions"][key]] for key, value in listing["settings"].items())
    _table(["setting", f"in {listing['recipe']}", "meaning"], [rows], numbers=False)
    print(f"Built-in recipes: {', '.join(listing['recipes'])}")


def checked(result: Document) -> None:
    machine = result["machine"]
    build = f"for CUDA {machine['cuda']}" if machine["cuda"] else "without CUDA"
    driver = f"; NVIDIA driver {machine['driver'] or 'not found'}" if machine["cuda"] or machine["driver"] else ""
    print(f"torch {machine['torch']}, built {build}{driver}.")
    rows = ([entry["name"], "ok" if entry["ok"] else "FAILED", entry["detail"]] for entry in result["checks"])
    _table(["check", "", f"with {result['recipe']}"], [rows], numbers=False)
    if result["ok"]:
        print(f"All checks passed. A full training will take about {duration(result['hours'])}, plus validation.")


def written(result: Document) -> None:
    print(f"Wrote {result['path']}")


def exported(result: Document) -> None:
    written(result)
    subject = "the float32 model" if "int8" in result else "the export"
    for check in result["checks"]:
        size = f"{check['width']}×{check['height']}"
        print(f"At {size}, {subject} agrees with PyTorch on {check['agreement']:.3%} of pixels.")
    if scores := result.get("int8"):
        print(
            f"On {scores['frames']} validation images of {scores['dataset']}, mIoU is {scores['miou']:.2f} in int8 and "
            f"{scores['float_miou']:.2f} in float32, a drop of {scores['miou_loss']:.2f}. Here, an image takes "
            f"{scores['seconds']:.3g} s in int8 and {scores['float_seconds']:.3g} s in float32."
        )
