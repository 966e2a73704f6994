"""The contrastive losses and their prototypes, as a module."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dpcl_cli.config import MAX_INSTANCES, Contrast
from dpcl_cli.errors import DpclError
from dpcl_cli.method.fusion import fused_probabilities
from dpcl_cli.method.multi_level import contrastive_losses, weighted_sum
from dpcl_cli.method.processes import process_count
from dpcl_cli.method.prototypes import FAST_MOMENTUM, Prototypes
from dpcl_cli.method.tensors import require_all, without_autocast
from dpcl_cli.nn.checks import check_floats, check_integers, checked_options


class DPCLLoss(nn.Module):
    """`5·L_pp + L_pc + L_ic + L_div`, to add to a task loss. Each call also updates the prototypes.

    A call in evaluation mode or under `torch.no_grad` is taken for validation, and changes no state.

    Args:
        num_classes: The number of classes.
        channels: The channels of z, the feature map that the classifier reads.
        ignore_index: The label of pixels that do not count.
        stuff: Classes whose pixels in an image are one instance. In the others, each connected region is one.
        accumulate: Calls for each optimizer step, if gradients are accumulated.
        distributed: Under torch.distributed, training joins the batches of all processes, which must be of one size.

    The other arguments are the settings of the same names under `seg.contrast`.
    """

    prototypes: Tensor
    """K×D: each class's moving average of z."""
    prototype_batches: Tensor
    """How many batches each class has occurred in. At 0 it has no prototype, and only L_pp sees it."""
    terms: dict[str, Tensor]
    """The last call's "pp", "pc", "ic" and "div", unweighted and detached. Those that were not computed are missing."""

    def __init__(
        self,
        num_classes: int,
        channels: int,
        ignore_index: int = 255,
        *,
        stuff: Collection[int] = (),
        accumulate: int = 1,
        distributed: bool = True,
        warmup_steps: int = 0,
        ramp_steps: int = 0,
        pp_weight: float = 5,
        pc_weight: float = 1,
        ic_weight: float = 1,
        div_weight: float = 1,
        temperature: float = 0.1,
        pp_pixels: int = 30,
        pp_hard_share: float = 0.5,
        pp_metric: Literal["js", "ce"] = "js",
        pp_diagonal: bool = True,
        ic_form: Literal["triplet", "infonce"] = "triplet",
        ic_margin: float = 0.5,
        momentum: float = 0.999,
        fast_steps: int = 100,
    ) -> None:
        super().__init__()
        counts = (("num_classes", num_classes, 2), ("channels", channels, 1), ("accumulate", accumulate, 1))
        for name, count, least in counts:
            if not isinstance(count, int | np.integer) or count < least:
                raise DpclError(f"{name} cannot be {count!r}: it should be a whole number from {least} up.")
        if not isinstance(ignore_index, int | np.integer):
            raise DpclError(f"ignore_index cannot be {ignore_index!r}: it should be a whole number, such as 255.")
        if unknown := [each for each in stuff if each not in range(num_classes)]:
            raise DpclError(f"stuff cannot hold {unknown[0]!r}: it should list class ids from 0 to {num_classes - 1}.")
        self._settings = checked_options(
            Contrast,
            warmup_steps=warmup_steps,
            ramp_steps=ramp_steps,
            pp_weight=pp_weight,
            pc_weight=pc_weight,
            ic_weight=ic_weight,
            div_weight=div_weight,
            temperature=temperature,
            pp_pixels=pp_pixels,
            pp_hard_share=pp_hard_share,
            pp_metric=pp_metric,
            pp_diagonal=pp_diagonal,
            ic_form=ic_form,
            ic_margin=ic_margin,
            momentum=momentum,
            fast_steps=fast_steps,
        )
        self._ignore_index, self._stuff = int(ignore_index), {int(each) for each in stuff}
        self._accumulate, self._distributed = accumulate, distributed
        self._calls = 0  # no buffer, since reading one would wait for the device
        self.terms = {}
        self.register_buffer("prototypes", torch.zeros(num_classes, channels))
        self.register_buffer("prototype_batches", torch.zeros(num_classes, dtype=torch.int64))

    # Each new count of calls would be compiled anew.
    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def forward(
        self, z: Tensor, logits: Tensor, labels: Tensor, *, instances: Tensor | None = None, step: int | None = None
    ) -> Tensor:
        """The weighted sum, in float32. It is 0 during the warm-up.

        Args:
            z: B×channels×h×w features.
            logits: B×num_classes×H×W, at any size. They only tell which pixels are misclassified.
            labels: B×H×W integers, at any size, on z's device or on the CPU.
            instances: Like `labels`. They number each class's instances in an image from 1 to 5, and 0 is none.
                By default they are found on the CPU, which has to wait for labels that are on a GPU.
            step: The optimizer steps taken so far. By default they are counted from the training's calls.
        """
        self._check_outputs(z, logits)
        check_integers("labels", labels, len(z))
        classes = self._classes(labels, z, may_wait=instances is None and self._settings.ic_weight > 0)
        if instances is not None:
            instances = self._given_instances(instances, classes)
        step = self._calls // self._accumulate if step is None else step
        steps_since_warmup = step - (self._settings.warmup_steps or 0)
        if steps_since_warmup < 0:
            self.terms = {}
            total = z[:0].float().sum()  # DDP waits for a gradient of every parameter, even one that only z needs
        else:
            instances = self._found_instances(classes) if instances is None else instances
            classes, instances = (masks.to(z.device, non_blocking=z.is_cuda) for masks in (classes, instances))
            with without_autocast(z.device):
                total = self._total(z, logits, classes, instances, steps_since_warmup)
        self._calls += self._is_learning
        return total

    def fuse(self, z: Tensor, logits: Tensor) -> Tensor:
        """The mean of the classifier's probabilities and the prototypes', in float32 and in the shape of `logits`."""
        self._check_outputs(z, logits)
        prototypes = self._current_prototypes()
        with without_autocast(z.device):
            fused, plain = fused_probabilities(z, logits, prototypes), fused_probabilities(z, logits, None)
        return torch.where(prototypes.seen.any(), fused, plain)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._calls)  # a tensor, so that safetensors can store it

    def set_extra_state(self, state: Any) -> None:
        self._calls = int(state)

    def extra_repr(self) -> str:
        return f"{len(self.prototypes)}, {self.prototypes.shape[1]}, ignore_index={self._ignore_index}"

    @property
    def _is_learning(self) -> bool:
        """People call `eval` on their network, and seldom on a loss."""
        return self.training and torch.is_grad_enabled()

    def _check_outputs(self, z: Tensor, logits: Tensor) -> None:
        num_classes, channels = self.prototypes.shape
        check_floats("z", z, channels=channels)
        check_floats("logits", logits, len(z), num_classes)
        if z.device != self.prototypes.device:
            raise DpclError(
                f"z is on {z.device}, and the prototypes are on {self.prototypes.device}. "
                f"Move the loss with .to('{z.device}')."
            )

    def _current_prototypes(self) -> Prototypes:
        # A copy, since DDP overwrites buffers at each forward pass, while a backward pass may still need them.
        return Prototypes(self.prototypes.to(torch.float32, copy=True), self.prototype_batches)

    def _classes(self, labels: Tensor, z: Tensor, may_wait: bool) -> Tensor:
        """At z's size. An ignored pixel's class is the class count."""
        count, labels = len(self.prototypes), labels.long()
        is_ignored = labels == self._ignore_index
        is_valid = is_ignored | ((labels >= 0) & (labels < count))
        rule = f"Labels must be class ids from 0 to {count - 1}, or the ignore_index {self._ignore_index}"
        if may_wait and not is_valid.all():
            raise DpclError(f"{rule}, but one is {int(labels[~is_valid][0])}.")
        require_all(is_valid, f"{rule}.")
        return _resized(labels.masked_fill(is_ignored, count), z.shape[2:])

    def _given_instances(self, instances: Tensor, classes: Tensor) -> Tensor:
        """At z's size. An ignored pixel may have any number, since padding often fills all masks alike."""
        check_integers("instances", instances, len(classes))
        instances = _resized(instances.long(), classes.shape[1:])
        is_ignored = classes.to(instances.device, non_blocking=instances.is_cuda) == len(self.prototypes)
        require_all(  # any other number would be counted for another instance
            is_ignored | ((instances >= 0) & (instances <= MAX_INSTANCES)),
            f"instances must number each class's instances in an image from 1 to {MAX_INSTANCES}, with 0 for none. "
            "Leave it out to use each class's largest connected regions.",
        )
        return instances

    def _found_instances(self, classes: Tensor) -> Tensor:
        if not self._settings.ic_weight:
            return torch.zeros_like(classes)
        from dpcl_cli.data.sampling.instances import rank_instances  # which loads OpenCV

        ranks = [rank_instances(mask, self._stuff, len(self.prototypes)) for mask in classes.cpu().numpy()]
        return torch.from_numpy(np.stack(ranks))

    def _total(self, z: Tensor, logits: Tensor, classes: Tensor, instances: Tensor, steps_since_warmup: int) -> Tensor:
        settings, before = self._settings, self._current_prototypes()
        momentum = FAST_MOMENTUM if steps_since_warmup < settings.fast_steps else settings.momentum
        terms, updated = contrastive_losses(
            z if settings.enabled else z.detach(),
            classes,
            instances,
            F.interpolate(logits.detach(), z.shape[2:], mode="nearest").argmax(1),
            before,
            momentum ** (1 / self._accumulate),  # each call updates them, and a step must forget as much
            settings,
            # Validation often runs in one process alone, and must not use up the training's random numbers.
            distributed=self._is_learning and self._distributed and process_count() > 1,
            generator=None if self._is_learning else torch.Generator(z.device).manual_seed(0),
        )
        if self._is_learning:
            is_finite = updated.vectors.isfinite().all()  # or one overflow in float16 would spoil them for good
            self.prototypes = torch.where(is_finite, updated.vectors, before.vectors)
            self.prototype_batches = torch.where(is_finite, updated.batches, before.batches)
        self.terms = {name: term.detach() for name, term in terms.items()}
        if not terms:
            return before.vectors.new_zeros(())
        return min((steps_since_warmup + 1) / (settings.ramp_steps + 1), 1) * weighted_sum(terms, settings)


def _resized(masks: Tensor, size: torch.Size) -> Tensor:
    """Keeps the pixels that torch's nearest resizing would, which takes no 64-bit integers."""
    for axis, side in zip((1, 2), size, strict=True):
        if masks.shape[axis] != side:
            masks = masks.index_select(axis, torch.arange(side, device=masks.device) * masks.shape[axis] // side)
    return masks
