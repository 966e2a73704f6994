"""The projector's two uses: towards a clean copy in training, and towards the source's centres afterwards."""

import torch.nn.functional as F
from torch import Tensor

from dpcl_cli.method.style import Style, nearest_centres, restyle, style_of
from dpcl_cli.models.projectors import Projector


def pad_to_fit(image: Tensor, multiple: int) -> Tensor:
    """Extend the bottom and right edges until the sides are multiples, and at least two of them."""
    height, width = image.shape[-2:]
    below, right = (max((side + multiple - 1) // multiple, 2) * multiple - side for side in (height, width))
    if isinstance(below, int) and isinstance(right, int) and below == right == 0:  # symbolic in an export
        return image
    return F.pad(image, (0, right, 0, below), mode="replicate")


def encode(projector: Projector, image: Tensor) -> Tensor:
    return projector.encode(pad_to_fit(image, projector.side_multiple))


def project_to_clean(projector: Projector, augmented: Tensor, clean: Tensor | None) -> Tensor:
    """Project `augmented` with the style of `clean`, or with no restyling if there is none."""
    features = encode(projector, augmented)
    if clean is not None:
        features = restyle(features, style_of(features), style_of(encode(projector, clean)), projector.max_gain)
    return _decode(projector, features, augmented)


def project_to_source(projector: Projector, image: Tensor, centres: Style | None, own: Style | None = None) -> Tensor:
    """Project `image` with the style of its nearest centres, or with no restyling if there are none.

    A part of a larger image is given that one's style as its `own`.
    """
    features = encode(projector, image)
    if centres is not None:
        own = own or style_of(features)
        features = restyle(features, own, nearest_centres(own, centres), projector.max_gain)
    return _decode(projector, features, image)


def reconstruction_loss(projected: Tensor, clean: Tensor) -> Tensor:
    """Eq. 3."""
    return F.l1_loss(projected, clean)


def _decode(projector: Projector, features: Tensor, image: Tensor) -> Tensor:
    return projector.decode(features)[:, :, : image.shape[2], : image.shape[3]].float()
