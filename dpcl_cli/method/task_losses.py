"""The losses on each pixel's class: L_task, and Dice. Labels from the class count up are void."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.method.losses import masked_mean
from dpcl_cli.models.layers import how_many_fit, resize_planes

NEVER = -1e4  # a logit whose probability is 0. Resizing would make NaN of an infinite one.


class _SoftmaxSummary(torch.autograd.Function):
    """What the losses need of a softmax: each pixel's log-probability of its label, and for Dice each class's total.

    The logits at a crop's size are a small model's largest tensor, and autograd would fill four more like it.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, classes: Tensor, counted: Tensor, with_totals: bool) -> tuple[Tensor, Any]:
        peaks = logits.amax(1, keepdim=True)
        odds = (logits - peaks).exp_()
        scales = odds.sum(1, keepdim=True).reciprocal_()
        ctx.save_for_backward(odds, scales, classes, counted)
        ctx.set_materialize_grads(False)
        totals = ((counted * scales) @ odds.mT).sum((0, 1)) if with_totals else None
        return logits.gather(1, classes) - peaks + scales.log(), totals

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        (odds, scales, classes, counted), (of_labels, of_totals) = ctx.saved_tensors, gradients
        if of_totals is None:
            gradient = odds * (-scales * of_labels)
        else:
            shared = -scales * (of_labels + counted * scales * (of_totals[None] @ odds))
            gradient = torch.addcmul(shared, of_totals[:, None], counted * scales).mul_(odds)
        return gradient.scatter_add_(1, classes, of_labels), None, None, None


def merge_into_background(logits: Tensor, hidden: Tensor, background: int) -> Tensor:
    """The logits under which each image's `hidden` classes (N×K) give all their probability to the background.

    A pixel that is labelled as background then costs nothing if it is predicted as one of them.
    """
    hidden = hidden[:, :, None, None]
    is_background = torch.arange(logits.shape[1], device=logits.device)[:, None, None] == background
    merged = logits.masked_fill(~(hidden | is_background), NEVER).logsumexp(1, keepdim=True)
    return torch.where(is_background, merged, logits.masked_fill(hidden, NEVER))


def task_losses(
    logits: Tensor, labels: Tensor, class_weights: Tensor, align_corners: bool, with_dice: bool = False
) -> dict[str, Tensor]:
    """`ce` is the weighted mean. `dice` is one minus the batch's soft overlap, averaged over the classes that occur.

    The logits are first resized to the labels.
    """
    class_count, size, labels = len(class_weights), labels.shape[1:], labels.flatten(1)[:, None].long()
    classes, counted = labels.clamp_max(class_count - 1), (labels < class_count).to(logits.dtype)
    at_once = how_many_fit(class_count * size.numel(), logits.device)
    summaries = [
        _SoftmaxSummary.apply(resize_planes(part, size, align_corners).flatten(2), *maps, with_dice)
        for part, *maps in zip(*(tensor.split(at_once) for tensor in (logits, classes, counted)), strict=True)
    ]
    log_probabilities = torch.cat([own for own, _ in summaries])

    weights = F.pad(class_weights, (0, 1)).index_select(0, labels.clamp_max(class_count).flatten()).view_as(labels)
    terms = {"ce": -(weights * log_probabilities).sum() / weights.sum().clamp_min(1e-12)}
    if with_dice:
        predicted = sum(totals for _, totals in summaries)
        zeros = logits.new_zeros(len(labels), 1, class_count)
        hits, truth = (
            zeros.scatter_add(2, classes, part).sum((0, 1)) for part in (log_probabilities.exp() * counted, counted)
        )
        terms["dice"] = masked_mean(1 - 2 * hits / (predicted + truth).clamp_min(1), truth > 0)
    return terms
