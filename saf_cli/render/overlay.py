"""Results laid over their image."""

import numpy as np

_GAIN = 3
_BOUNDARY = (255, 235, 0)
_BOUNDARY_ON_YELLOW = (0, 40, 160)
_YELLOWISH = 125  # the sum of the channels' differences within which a yellow line would not show


def _transparent_unless(valid: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.concatenate([image, np.full_like(image[..., :1], 255)], axis=-1) * valid[..., None]


def overlay(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The boundaries between labels, drawn over an RGB image. Excluded pixels are transparent."""
    edge = np.zeros(labels.shape, bool)
    edge[:-1] = (labels[:-1] != labels[1:]) & (labels[1:] > 0)
    edge[:, :-1] |= (labels[:, :-1] != labels[:, 1:]) & (labels[:, 1:] > 0)
    drawn = image.copy()
    yellowish = np.abs(image[edge] - np.array(_BOUNDARY, np.int16)).sum(axis=1, dtype=np.int16) < _YELLOWISH
    drawn[edge] = np.array([_BOUNDARY, _BOUNDARY_ON_YELLOW], np.uint8)[yellowish.view(np.uint8)]
    return drawn if labels.all() else _transparent_unless(labels > 0, drawn)


def difference(image: np.ndarray, reconstruction: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The absolute difference of two RGB images, amplified: black where they agree, and at excluded pixels."""
    apart = np.maximum(image, reconstruction) - np.minimum(image, reconstruction)
    return np.minimum(apart, 255 // _GAIN) * _GAIN * valid[..., None]
