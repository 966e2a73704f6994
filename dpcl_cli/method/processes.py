"""Tensors of all processes of torch's default group, for a loss that each of them then computes alike."""

import torch
import torch.distributed as dist
from torch import Tensor


def process_count() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def sum_over_processes(tensor: Tensor) -> Tensor:
    total = tensor.detach().clone()
    dist.all_reduce(total)
    # DDP averages gradients, so each process carries the gradient of its own part once for every process.
    return total + process_count() * (tensor - tensor.detach())


def join_processes(tensor: Tensor) -> Tensor:
    """Along the second axis. The tensors must have one shape."""
    parts = [tensor if rank == dist.get_rank() else torch.zeros_like(tensor) for rank in range(process_count())]
    return sum_over_processes(torch.cat(parts, 1))
