"""What an engineer would write in place of dpcl: a U-Net on an ImageNet ResNet-18, trained for a given time.

It borrows dpcl's prepared datasets, working scale and scoring, so that only the model and its training differ.
"""

import random
import time
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from torchvision import tv_tensors
from torchvision.transforms import v2

from dpcl_cli.allocator import tune_allocator
from dpcl_cli.config import Runtime
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.files.images import resize_image, resize_label
from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.data.prepared.fingerprint import take_fingerprint
from dpcl_cli.data.prepared.holdout import with_val_split
from dpcl_cli.data.prepared.sources import Sources
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.scoring import Target
from dpcl_cli.method.metrics import confusion_matrix
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.auto import rules

CROP, BATCH, RATE = 224, 4, 3e-4
NORMALISE = v2.Compose(
    [v2.ToDtype(torch.float32, scale=True), v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))]
)
AUGMENT = v2.Compose(
    [
        v2.RandomCrop(CROP, pad_if_needed=True, fill={tv_tensors.Mask: IGNORE, "others": 0}),
        v2.RandomHorizontalFlip(),
        v2.ColorJitter(0.2, 0.2, 0.2, 0.1),
        NORMALISE,
    ]
)


def at_height(shape: tuple[int, ...], height: float) -> tuple[int, int]:
    return round(height), round(shape[1] * height / shape[0])


def train(source: Dataset, height: int, minutes: float, compute: Compute) -> tuple[torch.nn.Module, int]:
    began, steps = time.monotonic(), 0
    frames = [(source.read_image(frame), source.read_label(frame)) for frame in source.training_frames()]
    network = compute.place(smp.Unet("tu-resnet18.a1_in1k", encoder_weights=True, classes=len(source.classes)))
    optimizer = torch.optim.AdamW(network.parameters(), RATE, fused=True)
    dice = smp.losses.DiceLoss("multiclass", ignore_index=IGNORE)

    def sample() -> tuple[torch.Tensor, torch.Tensor]:
        image, label = random.choice(frames)
        size = at_height(label.shape, height * random.uniform(0.7, 1.5))
        return AUGMENT(v2.functional.to_image(resize_image(image, size)), tv_tensors.Mask(resize_label(label, size)))

    while (done := (time.monotonic() - began) / (60 * minutes)) < 1:
        optimizer.param_groups[0]["lr"] = RATE * (1 + np.cos(np.pi * done)) / 2
        images, labels = (
            torch.stack(part).to(compute.device) for part in zip(*(sample() for _ in range(BATCH)), strict=True)
        )
        with torch.autocast(compute.device.type, torch.bfloat16, enabled=compute.dtype == torch.bfloat16):
            logits = network(images.contiguous(memory_format=torch.channels_last))
        logits, labels = logits.float().contiguous(), labels.long()
        (F.cross_entropy(logits, labels, ignore_index=IGNORE) + dice(logits, labels)).backward()
        optimizer.step()
        optimizer.zero_grad()
        steps += 1
    return network.eval(), steps


@torch.no_grad()
def score(network: torch.nn.Module, target: Target, height: int, limit: int | None, compute: Compute) -> dict:
    """As in the JSON of `dpcl evaluate`."""
    confusion = 0
    for image, truth in map(target.read, target.dataset.scoring_frames()[:limit]):
        pixels = NORMALISE(v2.functional.to_image(resize_image(image, at_height(image.shape, height))))
        with torch.autocast(compute.device.type, torch.bfloat16, enabled=compute.dtype == torch.bfloat16):
            logits = network(pixels[None].to(compute.device))
        classes = F.interpolate(logits.float(), truth.shape, mode="bilinear")[0].argmax(0).byte().cpu().numpy()
        confusion = confusion + confusion_matrix(truth, classes, len(target.classes))
    return {"miou": target.miou(confusion), "iou": target.iou(confusion)}


def train_and_score(path: Path, name: str, targets: list[str], minutes: float, seed: int, limit: int | None) -> dict:
    tune_allocator()
    random.seed(seed)
    torch.manual_seed(seed)
    run, compute = Run.at(path), Compute.choose(Runtime())
    source = with_val_split(open_dataset(run, name), rules.VAL_SHARE)
    height = rules.scale(take_fingerprint(Sources([source])), CROP, on_gpu=False).values["seg.crop.height"]
    network, steps = train(source, height, minutes, compute)
    scored = {each: Target(open_dataset(run, each), source.palette, source.depth, "full") for each in targets}
    return {"steps": steps, "targets": {each: score(network, scored[each], height, limit, compute) for each in targets}}
