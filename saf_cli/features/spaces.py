"""Where values are compared: as logarithms or chroma, and in which metric."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.features.sampling import adjacent_differences, sample_rows
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture

# Of the mean value; added before a logarithm, so that the noise of dark pixels stays small. It spoils the ratios of
# channels, so chroma takes less.
_PEDESTALS = {"log": 0.3, "chroma": 0.1}
_SHRINKAGE = 0.03  # for each channel, towards independent channels; chroma that a codec has smoothed is not blown up
_LAG = 2  # demosaicing and compression leave adjacent pixels alike


@dataclass(frozen=True)
class Logarithms:
    """log(f − zero + pedestal) of scaled features; with `chroma`, less its mean over the channels."""

    zero: float
    pedestals: np.ndarray
    chroma: bool

    @classmethod
    def fit(cls, scaled: Sequence[Picture], scaling: Scaling, *, chroma: bool) -> "Logarithms":
        """Values count from 0, or from the low end of their range if that is negative."""
        zero = -max(scaling.offset, 0.0) / scaling.scale
        means = (sample_rows(scaled) - zero).clip(min=0).mean(axis=0)
        return cls(zero, (_PEDESTALS["chroma" if chroma else "log"] * means + 1e-6).astype(np.float32), chroma)

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        logarithms = np.maximum(scaled - np.float32(self.zero), 0)
        logarithms += self.pedestals
        np.log(logarithms, out=logarithms)
        if self.chroma:
            logarithms -= np.einsum("...i->...", logarithms)[..., None] / logarithms.shape[-1]
        return logarithms


def fit_projection(pictures: Sequence[Picture], directions: int, *, whiten: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and matrix of the leading principal components, scaled to a total variance of 1.

    With `whiten` it is the minimum noise fraction transform (Green et al. 1988): a direction counts by how much it
    varies over the image, compared with between nearby pixels. The channels' units then make no difference.
    """
    sample = sample_rows(pictures)
    mean = sample.mean(axis=0)
    signal, transform = (sample - mean).T @ (sample - mean) / len(sample), np.eye(len(mean))
    if whiten:
        differences = adjacent_differences(pictures, _LAG).astype(np.float64)
        noise = differences.T @ differences / max(len(differences), 1)
        # The last two terms are for channels without noise, and for constant ones.
        noise += np.diag(_SHRINKAGE * len(mean) * noise.diagonal() + 1e-4 * signal.diagonal() + 1e-12)
        transform = np.linalg.inv(np.linalg.cholesky(noise)).T
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(transform.T @ signal @ transform))
    kept = int(np.clip(np.count_nonzero(variances > 1e-7 * variances[0]), 1, directions))
    total = variances[:kept].sum()
    matrix = transform @ vectors[:, :kept] / (np.sqrt(total) if total > 0 else 1.0)
    return mean.astype(np.float32), matrix.astype(np.float32)


def project(values: np.ndarray, mean: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(values − mean) @ matrix, line by line, which spares a centred copy of the whole."""
    projected = np.empty((*values.shape[:-1], matrix.shape[1]), np.float32)
    for line, source in zip(projected, values, strict=True):
        line[...] = (source - mean) @ matrix
    return projected
