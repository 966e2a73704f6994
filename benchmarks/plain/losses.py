"""The contrastive losses: a dense matrix for L_pp, and a mask for each class and instance."""

from collections.abc import Collection

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

VOID = 255


def pixel_to_pixel(features: Tensor, classes: Tensor, tau: float, metric: str = "js", diagonal: bool = True) -> Tensor:
    z = F.normalize(features, dim=1)
    similarity, same = z @ z.T / tau, (classes[:, None] == classes).float()
    if not diagonal:
        itself = torch.eye(len(z), dtype=torch.bool, device=z.device)
        similarity, same = similarity.masked_fill(itself, -1e9), same.masked_fill(itself, 0)
        similarity, same = similarity[same.any(1)], same[same.any(1)]
    log_w, target = similarity.log_softmax(1), same / same.sum(1, keepdim=True)
    if metric == "ce":
        return -(target * log_w).sum(1).mean()
    w = log_w.exp()
    log_mixture = ((w + target) / 2).clamp_min(1e-30).log()
    return ((w * (log_w - log_mixture)).sum() + F.kl_div(log_mixture, target, reduction="sum")) / (2 * len(w))


def sample_pixels(labels: Tensor, predicted: Tensor, per_class: int, hard_share: float) -> Tensor:
    chosen = []
    for label in labels[labels != VOID].unique():
        hard, easy = (((labels == label) & kind).nonzero()[:, 0] for kind in (predicted != label, predicted == label))
        hard_count = min(len(hard), max(int(per_class * hard_share), per_class - len(easy)))
        chosen += [
            hard[torch.randperm(len(hard))[:hard_count]],
            easy[torch.randperm(len(easy))[: per_class - hard_count]],
        ]
    return torch.cat(chosen)


def instance_means(pixels: Tensor, labels: Tensor, stuff: Collection[int]) -> tuple[Tensor, Tensor]:
    """`pixels` is B×H×W×D."""
    means, classes = [], []
    for image, label_map in enumerate(labels.cpu().numpy()):
        for label in np.unique(label_map[label_map != VOID]):
            if label in stuff:
                masks = [label_map == label] if (label_map == label).sum() >= 2 else []
            else:
                regions, _ = ndimage.label(label_map == label, np.ones((3, 3)))
                largest = np.argsort(-np.bincount(regions.ravel())[1:], kind="stable")[:5]
                masks = [regions == region + 1 for region in largest]
            means += [pixels[image][torch.from_numpy(mask).to(pixels.device)].mean(0) for mask in masks]
            classes += [int(label)] * len(masks)
    return torch.stack(means), torch.tensor(classes, device=pixels.device)


def instance_to_class(instances: Tensor, classes: Tensor, prototypes: Tensor, margin: float) -> Tensor:
    instances, per_class = F.normalize(instances, dim=1), []
    for label, prototype in enumerate(F.normalize(prototypes, dim=1)):
        distances = (instances - prototype).norm(dim=1)
        own, others = distances[classes == label], distances[classes != label]
        if len(own) >= 2 and len(others):
            per_class.append((own[:, None] + margin - others).relu().mean())
    return torch.stack(per_class).mean() if per_class else instances.new_zeros(())


def contrastive_losses(
    z: Tensor,
    labels: Tensor,
    predicted: Tensor,
    prototypes: Tensor,
    stuff: Collection[int],
    per_class: int = 30,
    momentum: float = 0.999,
) -> tuple[dict[str, Tensor], Tensor]:
    """The four losses and the updated prototypes, once every class has one."""
    pixels = z.permute(0, 2, 3, 1)
    rows, classes = pixels.reshape(-1, z.shape[1]), labels.flatten()
    chosen = sample_pixels(classes, predicted.flatten(), per_class, 0.5)
    logits = F.normalize(rows, dim=1) @ F.normalize(prototypes, dim=1).T / 0.1
    updated = torch.stack(
        [
            momentum * old + (1 - momentum) * rows[classes == label].mean(0) if (classes == label).any() else old
            for label, old in enumerate(prototypes)
        ]
    )
    cosines = (F.normalize(updated, dim=1) @ F.normalize(updated, dim=1).T).relu()
    terms = {
        "pp": pixel_to_pixel(rows[chosen], classes[chosen], 0.1),
        "pc": F.cross_entropy(logits, classes, ignore_index=VOID),
        "ic": instance_to_class(*instance_means(pixels, labels, stuff), prototypes, 0.5),
        "div": (cosines.sum() - cosines.trace()) / (len(cosines) * (len(cosines) - 1)),
    }
    return terms, updated.detach()


def total(terms: dict[str, Tensor]) -> Tensor:
    return 5 * terms["pp"] + terms["pc"] + terms["ic"] + terms["div"]
