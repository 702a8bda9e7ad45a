"""The map from a picture in its source's units to the values that are compared: logarithms, chroma and the metric."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.features.illumination import Flattening, with_illumination
from saf_cli.features.sampling import adjacent_differences, sample_rows
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture

# Of the mean value; added before a logarithm, so that the noise of dark pixels stays small. It spoils the ratios of
# channels, so chroma takes less.
_PEDESTALS = {"log": 0.3, "chroma": 0.1, "ground": 0.6}
_SHRINKAGE = 0.03  # for each channel, towards independent channels; chroma that a codec has smoothed is not blown up
_CALM = 3  # times the lower quartile of the squared differences
_LAG = 2  # demosaicing and compression leave adjacent pixels alike


@dataclass(frozen=True)
class Logarithms:
    """log(f − zero + pedestal) of scaled features; with `chroma`, less its mean over the channels.

    If it is `mirrored`, it is −log(zero − f + pedestal).
    """

    zero: float
    pedestals: np.ndarray
    chroma: bool
    mirrored: bool = False

    @classmethod
    def fit(cls, scaled: Sequence[Picture], scaling: Scaling, *, chroma: bool) -> "Logarithms":
        """Values count from 0, or from the low end of their range if that is negative."""
        zero = -max(scaling.offset, 0.0) / scaling.scale
        means = (sample_rows(scaled) - zero).clip(min=0).mean(axis=0)
        return cls(zero, (_PEDESTALS["chroma" if chroma else "log"] * means + 1e-6).astype(np.float32), chroma)

    @classmethod
    def from_ground(cls, scaled: Sequence[Picture], *, far_end: bool) -> "Logarithms":
        """Values count from the end of their range that most are near, so faint things show; or from the other."""
        rows = sample_rows(scaled)
        sign = -1 if (lopsidedness(rows) < 0) != far_end else 1
        zero = np.quantile(sign * rows, 0.001)
        means = (sign * rows - zero).clip(min=0).mean(axis=0)
        return cls(float(sign * zero), (_PEDESTALS["ground"] * means + 1e-6).astype(np.float32), False, sign < 0)

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        logarithms = np.maximum(np.float32(self.zero) - scaled if self.mirrored else scaled - np.float32(self.zero), 0)
        logarithms += self.pedestals
        np.log(logarithms, out=logarithms)
        if self.mirrored:
            np.negative(logarithms, out=logarithms)
        if self.chroma:
            logarithms -= np.einsum("...i->...", logarithms)[..., None] / logarithms.shape[-1]
        return logarithms


def lopsidedness(rows: np.ndarray) -> float:
    """How far the mean grey lies above the median, in standard deviations. It is far where things lie on a ground."""
    grey = rows.mean(axis=1)
    return float((grey.mean() - np.median(grey)) / (grey.std() or 1))


def fit_projection(
    pictures: Sequence[Picture], directions: int, *, whiten: bool, calm: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and matrix of the leading principal components, scaled to a total variance of 1.

    With `whiten` it is the minimum noise fraction transform (Green et al. 1988): a direction counts by how much it
    varies over the image, compared with between nearby pixels. The channels' units then make no difference.
    If the noise is to be that of `calm` places, the edges of a fine structure do not count as noise.
    """
    sample = sample_rows(pictures)
    mean = sample.mean(axis=0)
    signal, transform = (sample - mean).T @ (sample - mean) / len(sample), np.eye(len(mean))
    if whiten:
        differences = adjacent_differences(pictures, 1 if calm else _LAG).astype(np.float64)
        if calm and len(differences):
            squares = np.square(differences / (np.abs(differences).mean(axis=0) + 1e-12)).sum(axis=1)
            differences = differences[squares <= _CALM * np.quantile(squares, 0.25)]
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


@dataclass(frozen=True)
class FeatureTransform:
    """Scales the values. Then, each only if it is set: picks `channels`, counted from 0; evens out the light; takes
    logarithms; and projects by (x − mean) @ matrix."""

    scaling: Scaling
    channels: tuple[int, ...] | None = None
    flattening: Flattening | None = None
    logarithms: Logarithms | None = None
    mean: np.ndarray | None = None
    matrix: np.ndarray | None = None

    def describe(self, picture: Picture) -> Picture:
        """All steps but the projection."""
        values = self.scaling.apply(picture.pick(self.channels)).values
        if self.flattening:
            light = with_illumination(picture, self.channels).illumination
            assert light
            values = self.flattening.apply(values, light, self.scaling, self.scaling.unit(picture.values.dtype))
        return Picture(self.logarithms(values) if self.logarithms else values, picture.valid, picture.spacing)

    def project(self, described: Picture) -> Picture:
        if self.mean is None or self.matrix is None:
            return described
        return replace(described, values=project(described.values, self.mean, self.matrix))

    def __call__(self, picture: Picture) -> Picture:
        return self.project(self.describe(picture))
