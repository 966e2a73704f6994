"""The paper's projector on an image too large to pass through it whole.

Tiles would each be normalised by their own statistics and show seams. Here every norm gets the statistics of the
whole image, gathered strip by strip, so the result is the one that a single pass would give. Only the maps at a
quarter of the size are stored; the larger ones are computed again whenever they are read.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from dpcl_cli.method.projection import pad_to_fit
from dpcl_cli.method.style import Style, nearest_centres, restyle, style_of
from dpcl_cli.models.layers import NORM_EPSILON, InstanceNorm
from dpcl_cli.models.projectors import PaperProjector, Residual


@dataclass(frozen=True)
class LazyMap:
    """A feature map that gives any range of its rows on demand."""

    rows: Callable[[int, int], Tensor]
    height: int
    strip_count: int

    def strips(self) -> Iterator[tuple[int, Tensor]]:
        step = 4 * -(-self.height // (4 * self.strip_count))
        for top in range(0, self.height, step):
            yield top, self.rows(top, min(top + step, self.height))

    def pointwise(self, function: Callable[[Tensor], Tensor]) -> "LazyMap":
        return replace(self, rows=lambda top, bottom: function(self.rows(top, bottom)))

    def convolved(self, conv: nn.Conv2d | nn.ConvTranspose2d) -> "LazyMap":
        up, down = (conv.stride[0], 1) if conv.transposed else (1, conv.stride[0])
        halo = down if conv.kernel_size[0] == 3 else 4  # beyond the kernel's reach, and keeping strides aligned

        def rows(top: int, bottom: int) -> Tensor:
            # The layer's own padding is right at the image's edges, and falls in the discarded halo elsewhere.
            first, last = max(top * down // up - halo, 0), min(-(-bottom * down // up) + halo, self.height)
            start = top - first * up // down
            return conv(self.rows(first, last))[:, :, start : start + bottom - top]

        return replace(self, rows=rows, height=self.height * up // down)

    def plus(self, other: "LazyMap") -> "LazyMap":
        return replace(self, rows=lambda top, bottom: self.rows(top, bottom) + other.rows(top, bottom))

    def stored(self) -> "LazyMap":
        row = self.rows(0, 1)
        whole = row.new_empty(1, self.height, row.shape[3], row.shape[1]).permute(0, 3, 1, 2)
        for top, strip in self.strips():
            whole[:, :, top : top + strip.shape[2]] = strip
        return replace(self, rows=lambda top, bottom: whole[:, :, top:bottom])

    def style(self, correction: int) -> Style:
        parts = [(strip[0, 0].numel(), style_of(strip, correction=0)) for _, strip in self.strips()]
        total = sum(count for count, _ in parts)
        mean = torch.stack([count / total * part.mean for count, part in parts]).sum(0)
        squares = torch.stack([count * (part.variance + (part.mean - mean).square()) for count, part in parts])
        return Style(mean, squares.sum(0) / (total - correction))

    def normalised(self) -> "LazyMap":
        mean, variance = (statistic[:, :, None, None] for statistic in self.style(correction=0))
        return self.pointwise(lambda x: ((x - mean) * (variance + NORM_EPSILON).rsqrt()).to(x.dtype))


def project_in_strips(projector: PaperProjector, image: Tensor, centres: Style | None, strip_pixels: int) -> Tensor:
    """What `project_to_source` gives for one image, with about `strip_pixels` of it at full size at a time."""
    padded = pad_to_fit(image, projector.side_multiple)
    height, width = padded.shape[2:]

    def through(layers: nn.Sequential, x: LazyMap) -> LazyMap:
        for layer in layers:
            if isinstance(layer, Residual):
                x = x.plus(through(layer, x)).stored()
            elif isinstance(layer, InstanceNorm):
                x = (x.stored() if 4 * x.height <= height else x).normalised()
            elif isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                x = x.convolved(layer)
            else:  # an activation, which may work in place: it only ever follows a freshly computed strip
                x = x.pointwise(layer)
        return x

    source = LazyMap(lambda top, bottom: padded[:, :, top:bottom], height, -(-height * width // strip_pixels))
    features = through(projector.encoder, source)
    if centres is not None:
        own = features.style(correction=1)
        wanted = nearest_centres(own, centres)
        features = features.pointwise(lambda strip: restyle(strip, own, wanted, projector.max_gain))
    return through(projector.decoder, features).stored().rows(0, image.shape[2])[..., : image.shape[3]].float()
