"""The processes that work together, be it only one. Control messages go through gloo, and so never stall a GPU."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor, nn

from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.hardware.gpus import why_unusable
from dpcl_cli.engine.hardware.peers import connect
from dpcl_cli.errors import SHARED, DpclError
from dpcl_cli.method.processes import sum_over_processes
from dpcl_cli.models.layers import synchronise_batch_norms
from dpcl_cli.parallel import prefetch

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")
Result = TypeVar("Result")

_DDP_OPTIONS = inspect.signature(nn.parallel.DistributedDataParallel).parameters
BUFFER_SYNC_OPTION = "forward_sync_buffers" if "forward_sync_buffers" in _DDP_OPTIONS else "broadcast_buffers"


@dataclass(frozen=True)
class World:
    compute: Compute
    rank: int = 0
    size: int = 1
    control: Any = None

    @classmethod
    def join(cls, settings: Runtime) -> "World":
        """The world that torchrun, srun or `--devices` describes in the environment."""
        size, rank = int(os.environ.get("WORLD_SIZE", 1)), int(os.environ.get("RANK", 0))
        if size == 1:
            return cls(Compute.choose(settings))
        local_rank, local_size = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        try:
            compute = Compute.choose(settings, local_rank, local_size)
        except DpclError as error:
            connect("", str(error))
            raise
        fault = why_unusable() if compute.device.type == "cpu" else None
        return cls(compute, rank, size, connect(compute.device.type, fault))

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def gather(self, function: Callable[[], Result]) -> list[Result]:
        """Each process's result. If one meets an error for the user, all raise it, so that none is left waiting."""
        if self.size == 1:
            return [function()]
        outcome: tuple[Any, Exception | None]
        try:
            outcome = function(), None
        except (DpclError, OSError) as error:
            outcome = None, error
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, outcome, self.control)
        for _, failure in outcomes:
            if failure:
                failure.add_note(SHARED)
                raise failure
        return [result for result, _ in outcomes]

    def on_main(self, function: Callable[[], Result]) -> Result:
        """Call `function` in the first process, and give its result to all."""
        results: list[Any] = self.gather(lambda: function() if self.is_main else None)
        return results[0]

    def map(
        self, load: Callable[[Item], Loaded], process: Callable[[Loaded], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        """Every process gets every item's result, in order; each item is loaded and processed by just one."""
        with closing(prefetch(load, items[self.rank :: self.size], self.compute.workers)) as loaded:
            results = ([process(item)] for item in loaded)
            for _ in range(0, len(items), self.size):
                for share in self.gather(lambda: next(results, [])):
                    yield from share

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over processes, for a loss that all of them compute alike."""
        return tensor if self.size == 1 else sum_over_processes(tensor)

    def share_buffers(self, network: nn.Module) -> None:
        """Without synchronised batch norm, running statistics differ by process. The first one's count."""
        if self.size > 1:
            for buffer in network.buffers():
                dist.broadcast(buffer, 0)

    def replicate(self, network: nn.Module) -> nn.Module:
        """The module to call in training. It shares its parameters with `network`."""
        if self.size == 1:
            return network
        on_cuda = self.compute.device.type == "cuda"
        # Of 1×1 kernels, whose two layouts are the same memory.
        warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
        own_buffers: dict[str, Any] = {BUFFER_SYNC_OPTION: False}
        return nn.parallel.DistributedDataParallel(
            synchronise_batch_norms(network) if on_cuda else network,
            device_ids=[self.compute.device] if on_cuda else None,
            gradient_as_bucket_view=True,
            **own_buffers,
        )
