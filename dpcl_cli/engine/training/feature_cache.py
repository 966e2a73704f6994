"""What a transformer's frozen blocks make of each view, kept on disk so that no training computes it twice."""

import hashlib
import itertools
import threading
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from dpcl_cli.data.sampling.views import Views
from dpcl_cli.engine.hardware.compute import Compute, to_signed
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.progress import progress_bar, say, say_once
from dpcl_cli.runs.files import atomic_file, hash_json

if TYPE_CHECKING:
    from dpcl_cli.models.transformer import Transformer  # timm takes a second to import

LAYOUT = 1  # to be raised when a view or its file changes, so that older files are not taken
HALF_MAX = torch.finfo(torch.float16).max


class FrozenBlocks:
    """The first `count` blocks of a segmenter's transformer."""

    def __init__(self, network: Segmenter, count: int) -> None:
        self.network, self.trunk = network, cast("Transformer", network.trunk)
        self.stages = network.cached_stages(count)

    @torch.no_grad()
    def tokens(self, image: torch.Tensor) -> torch.Tensor:
        """In float16, as they are stored."""
        return self.trunk.tokens_after(self.network.normalised(image), self.stages).clamp(-HALF_MAX, HALF_MAX).half()

    def cpu_copy(self) -> "FrozenBlocks":
        copy = deepcopy(self)
        copy.network.cpu()
        return copy

    def hash(self) -> str:
        digest = hashlib.sha256()
        for tensor in (self.network.input_gain, self.network.input_offset, *self.trunk.weights_until(self.stages[-1])):
            digest.update(tensor.detach().cpu().numpy().tobytes())
        return digest.hexdigest()


class FeatureCache:
    """Gives a view's tokens by its number. One that is not on disk is computed, and so the result is the same."""

    def __init__(self, roots: list[Path], max_bytes: float, blocks: FrozenBlocks, views: Views, world: World) -> None:
        """It writes to the first of the `roots`, and reads from all."""
        self.root, self.max_bytes, self.blocks, self.views, self.world = roots[0], max_bytes, blocks, views, world
        dataset, settings = views.samples.cache.dataset, views.settings
        shaping = settings.model_dump(include={"crop", "augment", "photometric", "class_uniform_share"})
        shaping |= settings.model_dump(include={"reduce_frames", "tiles"}, exclude_defaults=True)
        shaping |= {"bands": dataset.bands} if dataset.bands else {}
        if settings.crop.scale == 1:  # so that the features of earlier releases are still found
            del shaping["crop"]["scale"]
        of_network = blocks.hash(), blocks.stages, world.compute.precision
        name = hash_json([LAYOUT, dataset.hash, dataset.depth, shaping, of_network])[:16]
        self.folders = [root / name for root in roots]
        self._one_at_a_time = threading.Lock()  # the data workers share the device with the training
        # Apple's GPU crashes if a second thread uses it, so there the workers compute on the CPU.
        self._training_thread = threading.current_thread()
        self._for_workers = blocks.cpu_copy() if world.compute.device.type == "mps" else None

    def __call__(self, number: int) -> np.ndarray:
        stored = self._stored(number)
        return self.compute(self.views.pixels(number)) if stored is None else stored

    def compute(self, pixels: np.ndarray) -> np.ndarray:
        blocks, compute = self.blocks, self.world.compute
        if self._for_workers and threading.current_thread() is not self._training_thread:
            blocks, compute = self._for_workers, Compute(torch.device("cpu"))
        with self._one_at_a_time, compute.autocast():
            return blocks.tokens(to_signed(compute.upload(pixels[None])))[0].cpu().numpy()

    def stored_count(self) -> int:
        """How many views are on disk, from the first without a gap."""
        return next(number for number in itertools.count() if self._stored(number) is None)

    def fill(self, count: int, reserved: dict[Path, int]) -> dict[Path, int]:
        """Store the first `count` views, or as many as the limit allows. Returns their files, with their sizes.

        Other files make room, except the `reserved` ones.
        """
        sizes, room = [*map(self._bytes, range(count))], self.max_bytes - sum(reserved.values())
        fitting = sum(total <= room for total in itertools.accumulate(sizes))
        own = {self._file(number): sizes[number] for number in range(fitting)}
        if fitting < count:
            say(
                f"Only {fitting:,} of the {count:,} views fit in the feature cache. The rest are recomputed at "
                "each use, which is slow. Raise runtime.cache_gb, or lower seg.cached_views."
            )
        self.world.on_main(lambda: self._make_room(reserved | own))
        if missing := self.world.on_main(lambda: [number for number in range(fitting) if self._stored(number) is None]):
            with progress_bar("features", len(missing), "view") as bar:
                for _ in self.world.map(lambda number: (number, self.views.pixels(number)), self._store, missing):
                    bar.update()
        return own

    def _file(self, number: int) -> Path:
        return self.folders[0] / f"{number}.npy"

    def _shape(self, number: int) -> tuple[int, int, int]:
        (rows, columns), trunk = self.views.grid(number), self.blocks.trunk
        return len(self.blocks.stages), trunk.network.num_prefix_tokens + rows * columns, trunk.channels[0]

    def _bytes(self, number: int) -> int:
        return 128 + 2 * int(np.prod(self._shape(number)))  # with NumPy's header

    def _stored(self, number: int) -> np.ndarray | None:
        for folder in self.folders:
            with suppress(OSError, ValueError, EOFError):  # it is missing or cut short
                tokens = np.load(folder / self._file(number).name, mmap_mode="r")
                if tokens.shape == self._shape(number):
                    return np.asarray(tokens)
        return None

    def _store(self, view: tuple[int, np.ndarray]) -> None:
        number, pixels = view
        try:
            with atomic_file(self._file(number)) as file:
                np.save(file, self.compute(pixels))
        except OSError as error:
            say_once(f"Features cannot be stored in {self.root} ({error.strerror}), so they are computed at each use.")

    def _make_room(self, wanted: dict[Path, int]) -> None:
        """The oldest files go first."""
        others = []
        for file in self.root.glob("*/*"):
            with suppress(OSError):  # another training may be making room too
                if file not in wanted:
                    others.append((file.stat().st_mtime, file.stat().st_size, file))
        excess = sum(wanted.values()) + sum(size for _, size, _ in others) - self.max_bytes
        for _, size, file in sorted(others):
            if excess > 0:
                with suppress(OSError):
                    file.unlink()
                excess -= size
