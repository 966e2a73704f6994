"""Two gloo processes on the loopback interface, against one with the whole batch."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dpcl_cli.nn import DPCLLoss, adapt
from tests.engine.builders import assert_identical, snapshot
from tests.faults.processes import CONTEXT
from tests.faults.test_distributed import free_port
from tests.nn.test_adapt import IMAGES, Network
from tests.nn.test_loss import D, K, inputs


class Model(nn.Module):
    """The loss lies inside, where DDP broadcasts its buffers. Only it gives `head` a gradient."""

    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.head = nn.Conv2d(D, D, 1)
        self.contrast = DPCLLoss(K, D, warmup_steps=1, **options)

    def forward(self, features, logits, labels):
        return self.contrast(self.head(features), logits, labels)


def train(model, images):
    """Each step has two forward passes before its backward pass. The last class is only in the last image."""
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    for step in range(3):
        losses = []
        for seed in (2 * step, 2 * step + 1):
            features, logits, labels = inputs(seed, batch=4)
            labels = labels % (K - 1)
            if seed == 5:  # L_pc is each process's own mean, so both must leave out as many pixels
                labels[0, :2], labels[3, :2] = 255, K - 1
            losses.append(model(features[images], logits[images], labels[images]))
        optimizer.zero_grad()
        sum(losses).backward()
        optimizer.step()
    return snapshot(getattr(model, "module", model))


def work_as_rank(rank, port, folder):
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
    own = slice(2 * rank, 2 * rank + 2)
    exact, whole = Model(pp_weight=0), Model()
    results = {"exact": train(DistributedDataParallel(exact), own)}
    with torch.autocast("cpu", cache_enabled=False):
        results["mixed"] = train(DistributedDataParallel(whole), own)
    network = DistributedDataParallel(Network())
    if rank == 0:  # none of these may wait for the other process
        results["validation"] = exact.contrast.eval()(*inputs()).detach()
        results["alone"] = train(Model(pp_weight=0, distributed=False), slice(4))
        results["adapted"] = adapt(network, IMAGES)
    dist.barrier()
    torch.save(results, folder / f"{rank}.pt")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("ddp")
    processes = [CONTEXT.Process(target=work_as_rank, args=(rank, port, folder), daemon=True) for rank in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_two_processes_train_as_one_with_the_whole_batch(ranks):
    """L_pp compares a process's own pixels, and so is left out."""
    first, second = ranks
    assert_identical((first["exact"], first["mixed"]), (second["exact"], second["mixed"]))
    expected = train(Model(pp_weight=0), slice(4))
    torch.testing.assert_close(first["exact"], expected)
    assert expected["contrast.prototype_batches"].tolist() == [5, 5, 5, 5, 1]
    assert (expected["head.weight"] - Model().head.weight).abs().max() > 0.01


def test_one_process_can_validate_adapt_and_train_by_itself(ranks):
    assert ranks[0]["validation"] > 0
    torch.testing.assert_close(ranks[0]["alone"], train(Model(pp_weight=0), slice(4)))
    torch.testing.assert_close(ranks[0]["adapted"], adapt(Network(), IMAGES))
