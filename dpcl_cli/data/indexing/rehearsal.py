"""Trying mended options on some of the frames, so that the command that a refusal ends with works."""

from dataclasses import replace

from dpcl_cli.data.annotations.interface import Pair
from dpcl_cli.data.description import Refusal
from dpcl_cli.data.discovery.inventory import take_inventory
from dpcl_cli.data.discovery.request import Request
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.indexing.detection import choose_encoding
from dpcl_cli.data.indexing.journal import nothing_usable
from dpcl_cli.data.indexing.scan import Scan, reading_of, scan_pair
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch

FRAMES = 200
ROUNDS = 4


def rehearse(request: Request, workers: int) -> tuple[Request, list[Refusal]]:
    """The request with all that further refusals would add to it, and those refusals."""
    refusals: list[Refusal] = []
    for _ in range(ROUNDS):
        try:
            _attempt(request, workers)
        except Refusal as refusal:
            refusals.append(refusal)
            request = replace(request, **refusal.changes)
            continue
        except DpclError:
            pass  # no option mends this one, and the command will name it
        break
    return request, refusals


def _attempt(request: Request, workers: int) -> None:
    if request.kind == "demo" or (inventory := take_inventory(request)).place.draw:
        return
    root, pairs = inventory.place.root, inventory.splits.pairs
    reading = reading_of(root, pairs, inventory.description.snap)

    def scan(pair: Pair) -> Scan | None:
        try:
            return scan_pair(root, pair.image, pair.label, reading)
        except UnusableFile as fault:
            inventory.findings.skip(pair.label, fault.reason)
            return None

    if not (scans := list(filter(None, prefetch(scan, pairs[:: -(-len(pairs) // FRAMES)], workers)))):
        raise nothing_usable(root, inventory.findings)
    choose_encoding(lambda: scans, inventory)
