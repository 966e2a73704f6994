"""DINOv2 as its authors publish it on Hugging Face, where its tensors have the names of the transformers library."""

import logging
import re
from pathlib import Path

import torch
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from torch import Tensor

from dpcl_cli.config import DINOV2_BACKBONES
from dpcl_cli.engine.weights.foreign_files import read_foreign, tensors_in
from dpcl_cli.errors import DpclError, first_line

FILE_NAME = "model.safetensors"
WIDTHS, PATCH = (384, 768, 1024, 1536), 14

# From the names of transformers to timm's.
RENAMED = {
    r"^(dinov2|backbone)\.": "",  # a model with a head
    r"^embeddings\.cls_token": "cls_token",
    r"^embeddings\.position_embeddings": "pos_embed",
    r"^embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    r"^encoder\.layer": "blocks",
    r"attention\.attention": "attn",
    r"attention\.output\.dense": "attn.proj",
    r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
    r"mlp\.weights_in": "mlp.fc1",
    r"mlp\.weights_out": "mlp.fc2",
    r"^layernorm": "norm",
}


def fetch(name: str) -> Path:
    """The weights of a model such as facebook/dinov2-small. Once they are in the hub's cache, no network is needed."""
    if isinstance(cached := try_to_load_from_cache(name, FILE_NAME), str):
        return Path(cached)
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)  # it reports each retry
    try:
        return Path(hf_hub_download(name, FILE_NAME))
    except Exception as error:  # the hub and its HTTP library have no common error class
        raise DpclError(
            f"The weights of {name} cannot be fetched ({first_line(error.__cause__ or error)}). Download "
            f"https://huggingface.co/{name}/resolve/main/{FILE_NAME} elsewhere, and pass it with --weights FILE."
        ) from None


def converted_tensors(file: Path) -> dict[str, Tensor]:
    """Under timm's names, if it is a file of transformers. There are none in any other, which timm reads itself."""
    names = _shapes_if_any(file)
    if any(name.endswith("embeddings.register_tokens") for name in names):  # all its other tensors would fit
        raise DpclError(
            f"{file} is a DINOv2 with registers, which loads only from timm's copy. "
            "Use that, as with --backbone timm:vit_small_patch14_reg4_dinov2, or a DINOv2 without registers."
        )
    is_of_transformers = any(name.endswith("layer_scale1.lambda1") for name in names)
    return _with_timm_names(tensors_in(read_foreign(file))) if is_of_transformers else {}


def name_of(file: Path) -> str | None:
    """The published model that a file is a copy of, under the names of either library."""
    tensors = _with_timm_names(_shapes_if_any(file))
    if "blocks.0.ls1.gamma" not in tensors or "patch_embed.proj.weight" not in tensors:
        return None
    if tensors.keys() & {"embeddings.register_tokens", "register_tokens", "reg_token"}:
        return None
    width, _, patch, _ = tensors["patch_embed.proj.weight"].shape
    return dict(zip(WIDTHS, DINOV2_BACKBONES, strict=True)).get(width) if patch == PATCH else None


def _shapes_if_any(file: Path) -> dict[str, Tensor]:
    try:
        return tensors_in(read_foreign(file, shapes_only=True))
    except DpclError:
        return {}


def _with_timm_names(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """timm also keeps a block's query, key and value in one tensor."""
    renamed = {}
    for name, tensor in tensors.items():
        for pattern, replacement in RENAMED.items():
            name = re.sub(pattern, replacement, name)
        renamed[name] = tensor
    for query in [name for name in renamed if ".query." in name]:
        parts = [query.replace("query", part) for part in ("query", "key", "value")]
        if all(part in renamed for part in parts):
            renamed[query.replace("query", "qkv")] = torch.cat([renamed.pop(part) for part in parts])
    return renamed
