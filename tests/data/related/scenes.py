"""Small frames whose relations are known."""

import hashlib

import cv2
import numpy as np

from dpcl_cli.data.related.thumbnails import Sketch, make_thumbnail


def scene(seed, size=(96, 128)):
    blots = np.random.default_rng(seed).integers(0, 256, (size[0] // 16, size[1] // 16, 3), np.uint8)
    return cv2.resize(blots, size[::-1], interpolation=cv2.INTER_CUBIC)


def pan(seed, count, step=5):
    """The frames of a camera that moves sideways."""
    wide = scene(seed, (96, 128 + step * count))
    return [wide[:, step * number :][:, :128].copy() for number in range(count)]


def saved_again(pixels, quality=60):
    return cv2.imdecode(cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, quality])[1], cv2.IMREAD_COLOR)


def sketches(frames):
    """From pixels by name."""
    return [
        Sketch(name, hashlib.sha256(pixels.tobytes()).hexdigest(), pixels.shape[:2], make_thumbnail(pixels))
        for name, pixels in frames.items()
    ]
