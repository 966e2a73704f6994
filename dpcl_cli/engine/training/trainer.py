"""One optimizer step, for any objective. Nothing in it waits for the device."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from dpcl_cli.config import Training
from dpcl_cli.engine.hardware.world import World

Batch = dict[str, Tensor]
Terms = dict[str, Tensor]


class Objective(Protocol):
    """What a stage trains."""

    @property
    def network(self) -> nn.Module: ...

    @property
    def settings(self) -> Training: ...

    def set_training_mode(self) -> None: ...

    def create_optimizer(self, fused: bool) -> torch.optim.Optimizer: ...

    def losses(self, forward: Callable[..., Any], batch: Batch, step: int) -> Terms:
        """The total under "loss", and its terms. `forward` calls the network."""


class Trainer:
    def __init__(self, objective: Objective, world: World, seed: int, compile: bool = False) -> None:
        self.objective, self.world, self.seed = objective, world, seed
        self.steps = objective.settings.steps  # which a budget may correct
        compute = world.compute
        self.network = compute.place(objective.network)
        self.replica = world.replicate(self.network)
        objective.set_training_mode()
        self.forward = torch.compile(self.replica) if compile else self.replica
        # A fused optimizer also lets the loss scaler skip a step without asking the host.
        self.optimizer = objective.create_optimizer(fused=compute.device.type in ("cpu", "cuda"))
        self.base_rates = [group["lr"] for group in self.optimizer.param_groups]
        self.scaler = torch.GradScaler(compute.device.type, enabled=compute.dtype == torch.float16)

    def rate_factor(self, step: int) -> float:
        settings = self.objective.settings
        return min((step + 1) / (settings.lr_ramp_steps + 1), 1) * (1 - step / self.steps) ** settings.lr_power

    def step(self, batch: Batch, step: int) -> Terms:
        """Train on this process's share of a batch. Steps count from 0."""
        # Seeded afresh at each step, dropout and pixel sampling leave no stream for a checkpoint to keep.
        torch.manual_seed(int(np.random.SeedSequence([self.seed, 3, step, self.world.rank]).generate_state(1)[0]))
        for group, base_rate in zip(self.optimizer.param_groups, self.base_rates, strict=True):
            group["lr"] = base_rate * self.rate_factor(step)

        passes = self.objective.settings.accumulate
        totals: Terms = {}
        for index in range(passes):
            part = {name: tensor.chunk(passes)[index] for name, tensor in batch.items()}
            with self.replica.no_sync() if self.world.size > 1 and index < passes - 1 else nullcontext():  # type: ignore[operator]
                terms = self.objective.losses(self.forward, part, step)
                self.scaler.scale(terms["loss"] / passes).backward()
            totals = {name: totals.get(name, 0) + term.detach() / passes for name, term in terms.items()}
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.optimizer.zero_grad()
        return totals

    def is_finite(self) -> bool:
        return bool(torch.stack([tensor.isfinite().all() for tensor in self.network.state_dict().values()]).all())

    def state_dict(self) -> dict[str, Any]:
        parts = {"network": self.network, "optimizer": self.optimizer, "scaler": self.scaler}
        return {name: part.state_dict() for name, part in parts.items()}  # type: ignore[attr-defined]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.optimizer.load_state_dict(state["optimizer"])
        if state["scaler"]:  # empty unless it was saved in fp16
            self.scaler.load_state_dict(state["scaler"])
