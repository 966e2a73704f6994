"""The contrastive part of the objective (Eq. 10 and 12), with fixed shapes and no host synchronisation."""

import torch
from torch import Tensor

from dpcl_cli.config import MAX_INSTANCES, Contrast
from dpcl_cli.method import losses
from dpcl_cli.method.pixel_sampling import count_per_group, sample_pixels
from dpcl_cli.method.pixel_to_pixel import pixel_to_pixel
from dpcl_cli.method.processes import join_processes
from dpcl_cli.method.prototypes import Prototypes, update_prototypes


def pool_regions(pixels: Tensor, labels: Tensor, instances: Tensor, class_count: int) -> tuple[Tensor, Tensor]:
    """Feature sums and pixel counts by class, image and instance, in one scatter.

    The last place gathers the pixels of instance 0, which is none, so a class's regions add up to all of it.
    """
    places = (instances.long() - 1) % (MAX_INSTANCES + 1)
    shape = (class_count + 1, len(labels), MAX_INSTANCES + 1)
    images = torch.arange(shape[1], device=labels.device)[:, None, None]
    regions = ((labels.clamp_max(class_count) * shape[1] + images) * shape[2] + places).flatten()
    region_count = shape[0] * shape[1] * shape[2]
    sums = pixels.new_zeros(region_count, pixels.shape[1]).index_add(0, regions, pixels)
    return sums.view(*shape, -1)[:-1], count_per_group(regions, region_count).view(shape)[:-1]


def contrastive_losses(
    z: Tensor,
    labels: Tensor,
    instances: Tensor,
    predicted: Tensor,
    prototypes: Prototypes,
    momentum: float,
    settings: Contrast,
    distributed: bool = False,
    generator: torch.Generator | None = None,
) -> tuple[dict[str, Tensor], Prototypes]:
    """Each loss that has a weight, unweighted, and the updated prototypes. The three maps are at z's size.

    If `distributed`, the prototypes, L_ic and L_div see the images of all processes.
    """
    class_count = len(prototypes.vectors)
    pixels = z.permute(0, 2, 3, 1).flatten(0, 2).float()
    classes = labels.flatten()
    sums, counts = pool_regions(pixels, labels, instances, class_count)
    if distributed:
        sums, counts = join_processes(sums), join_processes(counts)
    updated = update_prototypes(prototypes, sums.sum((1, 2)), counts.sum((1, 2)), momentum)

    terms = {}
    if settings.pp_weight:
        hard = predicted.flatten() != classes
        chosen, valid = sample_pixels(
            classes, hard, class_count, settings.pp_pixels, settings.pp_hard_pixels, generator
        )
        terms["pp"] = pixel_to_pixel(
            pixels.index_select(0, chosen.flatten()),
            [settings.pp_pixels] * class_count,
            valid.flatten(),
            settings.temperature,
            settings.pp_metric,
            settings.pp_diagonal,
        )
    if settings.pc_weight:
        terms["pc"] = losses.pixel_to_class(pixels, classes, prototypes, settings.temperature)
    if settings.ic_weight:
        # An instance is normalised inside the loss, so its sum serves as well as its mean.
        pooled, filled = sums[:, :, :-1].flatten(1, 2), counts[:, :, :-1].flatten(1) > 0
        if settings.ic_form == "triplet":
            terms["ic"] = losses.instance_to_class(pooled, filled, prototypes, settings.ic_margin)
        else:
            terms["ic"] = losses.instance_to_class_infonce(pooled, filled, prototypes, settings.temperature)
    if settings.div_weight:
        terms["div"] = losses.divergence(updated)
    return terms, Prototypes(updated.vectors.detach(), updated.batches)


def weighted_sum(terms: dict[str, Tensor], settings: Contrast) -> Tensor:
    weights = {"pp": settings.pp_weight, "pc": settings.pc_weight, "ic": settings.ic_weight, "div": settings.div_weight}
    return torch.stack([weights[name] * term for name, term in terms.items()]).sum()
