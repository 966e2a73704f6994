"""A trained projector with its style centres, as a module."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from dpcl_cli.errors import DpclError
from dpcl_cli.method.projection import project_to_clean, project_to_source
from dpcl_cli.method.style import Style
from dpcl_cli.models.projectors import Projector
from dpcl_cli.nn.checks import check_floats


class TrainedProjector(nn.Module):
    """Redraws images in the source's style. Get one from `Run.projector`.

    Its weights are frozen, and gradients pass through it to the images.
    """

    mean_centres: Tensor | None
    variance_centres: Tensor | None

    def __init__(self, network: Projector, centres: Style | None) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("mean_centres", centres.mean if centres else None)
        self.register_buffer("variance_centres", centres.variance if centres else None)

    def forward(self, images: Tensor, clean: Tensor | None = None) -> Tensor:
        """B×3×H×W RGB images in [-1, 1] go in and come out, at any size.

        Each gets the style of its nearest centres. In training, the paper gives an augmented image the style of
        its `clean` original instead.
        """
        check_floats("images", images, channels=3)
        if clean is not None:
            check_floats("clean", clean, len(images), 3)
        weight = next(self.parameters())
        if images.device != weight.device:
            raise DpclError(
                f"The images are on {images.device}, and the projector is on {weight.device}. "
                f"Move it with .to('{images.device}')."
            )
        # The styles are float32, which weights that were cast to 16 bits take only under autocast.
        with torch.autocast(weight.device.type, weight.dtype) if weight.dtype.itemsize == 2 else nullcontext():
            return self._project(images.to(weight.dtype), None if clean is None else clean.to(weight.dtype))

    def _project(self, images: Tensor, clean: Tensor | None) -> Tensor:
        if self.mean_centres is None or self.variance_centres is None:  # it was trained without restyling
            return project_to_source(self.network, images, None)
        if clean is not None:
            return project_to_clean(self.network, images, clean)
        return project_to_source(self.network, images, Style(self.mean_centres, self.variance_centres))
