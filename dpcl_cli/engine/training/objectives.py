"""What the two training stages minimise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dpcl_cli.config import Seg, Ssdp
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.engine.hardware.compute import to_signed
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.trainer import Batch, Terms
from dpcl_cli.method.projection import project_to_clean, reconstruction_loss
from dpcl_cli.method.task_losses import merge_into_background, task_losses
from dpcl_cli.models.folding import bypass_frozen_norms
from dpcl_cli.models.freezing import keep_statistics
from dpcl_cli.models.projectors import Projector
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.nn import DPCLLoss


class PairedProjection(nn.Module):
    """A batch's augmented images, projected towards its clean ones. A module, so that DDP can wrap it."""

    def __init__(self, projector: Projector, restyle: bool) -> None:
        super().__init__()
        self.projector, self.restyle = projector, restyle

    def forward(self, batch: Batch) -> Tensor:
        clean = to_signed(batch["clean"]) if self.restyle else None
        return project_to_clean(self.projector, to_signed(batch["augmented"]), clean)


@dataclass
class ProjectorObjective:
    network: PairedProjection
    settings: Ssdp
    world: World

    def set_training_mode(self) -> None:
        self.network.train()

    def create_optimizer(self, fused: bool) -> torch.optim.Optimizer:
        settings = self.settings
        return torch.optim.Adam(self.network.parameters(), settings.lr, weight_decay=settings.weight_decay, fused=fused)

    def losses(self, forward: Callable[..., Any], batch: Batch, step: int) -> Terms:
        with self.world.compute.autocast():
            projected = forward(batch)
        return {"loss": reconstruction_loss(projected, to_signed(batch["clean"]))}


@dataclass
class SegmenterObjective:
    network: Segmenter
    settings: Seg
    world: World
    projection: PairedProjection | None
    class_weights: Tensor
    warmup_steps: int
    background: int = 0
    """The class that may contain others, in a source that does not label them."""

    def __post_init__(self) -> None:
        classes, width = self.network.prototypes.shape
        self.contrast = DPCLLoss(
            classes,
            width,
            IGNORE,
            accumulate=self.settings.accumulate,
            distributed=self.world.size > 1,
            warmup_steps=self.warmup_steps,
            **self.settings.contrast.model_dump(exclude={"head", "warmup_epochs", "warmup_steps"}),
        )

    def set_training_mode(self) -> None:
        trunk = self.network.trunk
        if self.settings.frozen_stages or self.settings.adapter_rank:
            bypass_frozen_norms(trunk.eval(), trunk.blank_image())
        keep_statistics(self.network.train().trunk, self.settings.frozen_statistics)

    def create_optimizer(self, fused: bool) -> torch.optim.Optimizer:
        settings = self.settings
        trained = [(name, value) for name, value in self.network.named_parameters() if value.requires_grad]
        groups = [
            {"params": [value for name, value in trained if name.startswith("trunk.") == in_trunk], "lr": rate}
            for in_trunk, rate in ((True, settings.lr), (False, settings.lr * settings.head_lr_factor))
        ]
        if settings.optimizer == "adamw":
            return torch.optim.AdamW(groups, weight_decay=settings.weight_decay, fused=fused)
        optimizer = torch.optim.SGD(groups, momentum=0.9, weight_decay=settings.weight_decay, fused=fused)
        for _, value in trained:  # fused SGD leaves its own uninitialised if the loss scaler skips the first step
            optimizer.state[value]["momentum_buffer"] = torch.zeros_like(value)
        return optimizer

    def network_input(self, batch: Batch) -> Tensor:
        with torch.no_grad(), self.world.compute.autocast():
            return self.projection(batch) if self.projection else to_signed(batch["augmented"])

    def losses(self, forward: Callable[..., Any], batch: Batch, step: int) -> Terms:
        image = self.network_input(batch)
        with self.world.compute.autocast():
            z, logits, aux_logits = forward(image, batch.get("tokens"), self.settings.frozen_stages)
        labels = batch["label"]
        aux_labels = F.interpolate(labels[:, None], aux_logits.shape[2:], mode="nearest")[:, 0]
        weights, aligned = self.class_weights, self.network.align_corners
        terms = task_losses(self._as_labelled(logits, batch), labels, weights, aligned, bool(self.settings.dice_weight))
        terms["aux"] = task_losses(self._as_labelled(aux_logits, batch), aux_labels, weights, aligned)["ce"]
        total = terms["ce"] + self.settings.aux_weight * terms["aux"]
        if "dice" in terms:
            total = total + self.settings.dice_weight * terms["dice"]
        # DDP waits for a gradient of every parameter, which the loss gives the embedding even in the warm-up.
        is_due = step >= self.warmup_steps or (self.world.size > 1 and len(self.network.embedding))
        if self.settings.has_prototypes and is_due:
            total = total + self._contrast(z, logits, batch, step)
            terms |= self.contrast.terms
        return {"loss": total, **terms}

    def _as_labelled(self, logits: Tensor, batch: Batch) -> Tensor:
        if "in_background" not in batch:
            return logits.float()
        return merge_into_background(logits.float(), batch["in_background"], self.background)

    def _feature_labels(self, logits: Tensor, batch: Batch) -> Tensor:
        """Without the background pixels that seem to be of a class which their source does not label."""
        labels = batch["feature_label"].long()
        if "in_background" not in batch:
            return labels
        seems_hidden = batch["in_background"].gather(1, logits.argmax(1).flatten(1)).view_as(labels)
        return labels.masked_fill(seems_hidden & (labels == self.background), IGNORE)

    def _contrast(self, z: Tensor, logits: Tensor, batch: Batch, step: int) -> Tensor:
        contrast, network = self.contrast, self.network
        # The prototypes are the network's, since it is saved and predicts with them.
        contrast.prototypes, contrast.prototype_batches = network.prototypes, network.prototype_batches
        logits = F.interpolate(logits.detach(), z.shape[2:], mode="nearest")
        loss = contrast(z, logits, self._feature_labels(logits, batch), instances=batch["instances"], step=step)
        network.prototypes, network.prototype_batches = contrast.prototypes, contrast.prototype_batches
        return loss
