"""Photometric augmentation: the shifts of style that the projector learns to undo."""

import cv2
import numpy as np

from dpcl_cli.config import Photometric


def augment(image: np.ndarray, settings: Photometric, rng: np.random.Generator) -> np.ndarray:
    """A restyled copy of an 8-bit RGB image: colour jitter in a random order, then noise."""
    x = np.multiply(image, np.float32(1 / 255))
    jitters = [
        (adjust_brightness, 1, settings.brightness),
        (adjust_contrast, 1, settings.contrast),
        (adjust_saturation, 1, settings.saturation),
        (adjust_hue, 0, settings.hue),
    ]
    for index in rng.permutation(len(jitters)):
        adjust, neutral, reach = jitters[index]
        if reach:
            x = _clip(adjust(x, neutral + rng.uniform(-reach, reach)))
    if settings.noise_variance and rng.random() < 0.5:
        x = cv2.scaleAdd(_standard_normal(x.shape, rng), settings.noise_variance**0.5, x)
    return cv2.convertScaleAbs(_clip(x), alpha=255)


def adjust_brightness(x: np.ndarray, factor: float) -> np.ndarray:
    return np.multiply(x, np.float32(factor), out=x)


def adjust_contrast(x: np.ndarray, factor: float) -> np.ndarray:
    mean_grey = cv2.mean(cv2.cvtColor(x, cv2.COLOR_RGB2GRAY))[0]
    return cv2.addWeighted(x, factor, x, 0, (1 - factor) * mean_grey, dst=x)


def adjust_saturation(x: np.ndarray, factor: float) -> np.ndarray:
    return cv2.transform(x, factor * np.eye(3) + (1 - factor) * np.array([0.299, 0.587, 0.114]))


def adjust_hue(x: np.ndarray, turn: float) -> np.ndarray:
    hsv: np.ndarray = cv2.cvtColor(x, cv2.COLOR_RGB2HSV)
    hsv[..., 0] += 360 * (turn % 1)  # OpenCV wraps hues above 360 degrees
    return cv2.cvtColor(hsv, cv2.COLOR_HSV2RGB, dst=x)


def _clip(x: np.ndarray) -> np.ndarray:
    return np.clip(x, 0, 1, out=x)


def _standard_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """OpenCV's generator is several times faster than NumPy's, and each thread has its own."""
    cv2.setRNGSeed(int(rng.integers(1, 2**31)))
    noise = np.empty(shape, np.float32)
    cv2.randn(noise.reshape(shape[0], -1), np.zeros(1), np.ones(1))
    return noise
