"""Fit whichever kind of model a plan asks for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.merging import merge_names
from saf_cli.models.patches.method import PatchFlow
from saf_cli.models.pixels.counting import choose_count
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.models.pixels.sharing import at_one_exposure, fit_shared
from saf_cli.picture import Picture, require_valid


def fit_model(
    pictures: Sequence[Picture],
    plan: Plan,
    palette: np.ndarray | None = None,
    progress: Progress | None = None,
    legend: Legend | None = None,
    layout: ChannelLayout | None = None,
    *,
    counts: bool = False,
) -> tuple[Model, list[Prediction]]:
    """One model for all pictures, and their predictions if fitting found them. `palette` is in the first's units.

    If it `counts`, the number of classes is chosen first, and the plan's is only an upper bound.
    """
    require_valid(pictures)
    if len(widths := sorted({picture.channels for picture in pictures})) > 1:
        raise SafError(f"some images have {widths[0]} channel(s) and some {widths[-1]}; convert them to one kind")
    if plan.method is PatchFlow:
        from saf_cli.models.patches.fitting import fit_patches  # has kernels of its own to load

        model: Model = fit_patches(pictures, plan.options, progress)
        predictions: list[Prediction] = []
    elif len({len(picture.shape) for picture in pictures}) > 1:
        raise SafError("some images are 2-D and some 3-D; learn from images of one kind")
    else:
        count = choose_count(at_one_exposure(pictures, plan)[0], plan.options) if counts else None
        plan = plan_for(replace(plan.options, c=count.chosen)) if count else plan
        plan.announce()
        model, predictions = fit_shared(pictures, plan, palette, progress)
        model = replace(model, runner_up=count.runner_up if count else None)
    if legend and len(legend.names) not in (0, len(model.prototypes)):  # it is not known which class is missing
        found = f"only {len(model.prototypes)} of the {len(legend.names)} named classes were found"
        model = replace(model, doubt=f"{found}, so the labels are left unnamed")
    elif legend:
        model = replace(model, legend=replace(legend, merge=False))
        if legend.merge:
            model = merge_names(model)
            predictions = [replace(one, labels=model.classes_of(one.labels)) for one in predictions]
    return replace(model, layout=layout), predictions
