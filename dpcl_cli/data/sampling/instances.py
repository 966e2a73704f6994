"""The instances of L_ic, found in the data workers so that the training step needs no loop over them."""

from collections.abc import Collection

import cv2
import numpy as np

from dpcl_cli.config import MAX_INSTANCES
from dpcl_cli.data.classes import IGNORE


def rank_instances(label: np.ndarray, stuff: Collection[int], class_count: int = IGNORE) -> np.ndarray:
    """Each pixel's instance within its class, from 1 for the largest, or 0 for none.

    A `stuff` class is one instance if it has at least two pixels; any other class, its largest 8-connected regions.
    Labels from the class count up are void.
    """
    ranks = np.zeros(label.shape, np.uint8)
    pixel_counts = np.bincount(label.ravel())[:class_count]
    for class_index in np.flatnonzero(pixel_counts):
        mask = label == class_index
        if class_index not in stuff:
            # This algorithm numbers regions row by row, which settles ties in size the same way everywhere.
            count, regions = cv2.connectedComponentsWithAlgorithm(mask.view(np.uint8), 8, cv2.CV_32S, cv2.CCL_SAUF)
            members = regions[mask] - 1
            largest_first = np.argsort(-np.bincount(members, minlength=count - 1), kind="stable")
            numbers = np.argsort(largest_first) + 1
            ranks[mask] = np.where(numbers <= MAX_INSTANCES, numbers, 0)[members]
        elif pixel_counts[class_index] >= 2:
            ranks[mask] = 1
    return ranks
