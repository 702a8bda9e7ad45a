"""The ids of the labels that a segmenter has found, and their prototypes."""

from collections.abc import Sequence

import numpy as np

from saf_cli.compiled.tables import look_up
from saf_cli.features.channels import channel_indices
from saf_cli.features.scaling import Scaling
from saf_cli.models.pixels.contracts import Labelling
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.prototypes import class_means, darkest_first, keep_labels, label_type
from saf_cli.picture import Picture


def number_labels(
    pictures: Sequence[Picture], scaling: Scaling, found: Labelling, plan: Plan, palette: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each label its id from 1, and for each id its prototype.

    Strokes keep their order, and otherwise the darkest in the chosen channels comes first. Empty labels go, but
    a palette keeps its colours.
    """
    kept = np.arange(plan.options.c if plan.guided else len(found.centres), dtype=np.uint16)
    if palette is None and not plan.guided:
        kept = keep_labels(found.centres, np.bincount(found.labels, minlength=len(kept)) > 0)[0]
    means, mend = palette, not plan.options.channels
    if means is None:
        means = class_means(pictures, scaling, look_up(kept, found.labels), int(kept.max()) + 1, mend=mend)
    chosen = channel_indices(plan.options.channels, means.shape[1])
    order = kept if plan.guided else darkest_first(means[:, chosen or slice(None)])
    return (np.argsort(order) + 1).astype(label_type(len(order)))[kept], means[order]
