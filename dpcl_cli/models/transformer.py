"""A plain vision transformer, such as DINOv2, as a trunk that takes whole frames of any size."""

import itertools
from collections.abc import Iterator
from typing import Any

import timm
import torch
import torch.nn.functional as F
from timm.layers import PatchEmbed
from timm.models import VisionTransformer
from torch import Tensor, nn

from dpcl_cli.models.layers import resize
from dpcl_cli.models.timm_trunk import Blueprint, weights_options
from dpcl_cli.models.trunks import Trunk


def is_plain_transformer(model: Any) -> bool:
    """Whether a whole timm network is built of no other parts than `Transformer` knows."""
    return type(model) is VisionTransformer and type(model.patch_embed) is PatchEmbed and model.pos_embed is not None


class Transformer(Trunk):
    """Its stages are its blocks. Tokens are B×N×C, with the class token and any registers before the patches."""

    blueprint: Blueprint
    is_plain_transformer = True
    max_patches = 4096  # attention's cost grows with their square

    def __init__(self, blueprint: Blueprint, source: str | None = None, **weights: Any) -> None:
        """The arguments are those of `TimmTrunk`."""
        super().__init__()
        self.blueprint, self.mean, self.std = blueprint, tuple(blueprint.mean), tuple(blueprint.std)
        options = {**blueprint.options, **weights_options(source, weights), "num_classes": 0}
        self.network = timm.create_model(source or blueprint.architecture, **options)
        if isinstance(self.network.norm, nn.Identity):  # it norms only after pooling
            self.network.norm = nn.LayerNorm(self.network.embed_dim, elementwise_affine=False)

        depth = len(self.network.blocks)
        self.patch: int = self.network.patch_embed.patch_size[0]
        self.channels, self.strides = (self.network.embed_dim,) * depth, (self.patch,) * depth
        self.low_stage, self.low_stride, self.aux_stage = (depth - 1) // 4, 4, max(depth - 2, 0)
        self.max_pixels = self.max_patches * self.patch**2

    def grid(self, size: tuple[int, ...]) -> tuple[int, int]:
        """The rows and columns of patches, to which an image is stretched. In an export, `size` is symbolic."""
        rows, columns = ((side + self.patch - 1) // self.patch for side in size)
        return rows, columns

    def forward(self, x: Tensor) -> list[Tensor]:
        grid = self.grid(x.shape[2:])
        return [self._as_map(tokens, grid) for tokens in self._through_blocks(self._embed(x), 0)]

    def tokens_after(self, x: Tensor, stages: list[int]) -> Tensor:
        """B×S×N×C: the outputs of these blocks, which are in rising order. Later blocks are not run."""
        outputs = list(itertools.islice(self._through_blocks(self._embed(x), 0), stages[-1] + 1))
        return torch.stack([outputs[stage] for stage in stages], 1)

    def resume(self, tokens: Tensor, stages: list[int], size: tuple[int, ...]) -> dict[int, Tensor]:
        """The maps of these blocks and of all later ones, from what `tokens_after` gave for images of this size."""
        outputs = dict(zip(stages, tokens.float().unbind(1), strict=True))
        first = stages[-1] + 1
        outputs |= enumerate(self._through_blocks(outputs[stages[-1]], first), first)
        return {stage: self._as_map(output, self.grid(size)) for stage, output in outputs.items()}

    def weights_until(self, stage: int) -> list[Tensor]:
        """All that this block's output depends on."""
        later = (*(f"blocks.{index}." for index in range(stage + 1, len(self.channels))), "norm.")
        return [weight for name, weight in self.network.named_parameters() if not name.startswith(later)]

    def _embed(self, x: Tensor) -> Tensor:
        network, (rows, columns) = self.network, self.grid(x.shape[2:])
        x = resize(x, (rows * self.patch, columns * self.patch), align_corners=False)
        patches = network.patch_embed.norm(network.patch_embed.proj(x).permute(0, 2, 3, 1))

        positioned = 0 if network.no_embed_class else network.num_prefix_tokens
        learned = network.pos_embed[:, positioned:].unflatten(1, network.patch_embed.grid_size).permute(0, 3, 1, 2)
        positions = F.interpolate(learned, (rows, columns), mode="bicubic").permute(0, 2, 3, 1)
        tokens = (patches + positions).flatten(1, 2)
        if extra := [token for token in (network.cls_token, network.reg_token) if token is not None]:
            prefix = torch.cat(extra, 1)
            if positioned:
                prefix = prefix + network.pos_embed[:, :positioned]
            tokens = torch.cat([prefix.expand(x.shape[0], -1, -1), tokens], 1)
        return network.norm_pre(tokens)

    def _through_blocks(self, tokens: Tensor, first: int) -> Iterator[Tensor]:
        for block in list(self.network.blocks)[first:]:
            tokens = block(tokens)
            yield tokens

    def _as_map(self, tokens: Tensor, grid: tuple[int, int]) -> Tensor:
        """Through the last norm, which tames a block's few very large activations."""
        patches = self.network.norm(tokens[:, self.network.num_prefix_tokens :])
        return patches.reshape(patches.shape[0], *grid, patches.shape[2]).permute(0, 3, 1, 2)
