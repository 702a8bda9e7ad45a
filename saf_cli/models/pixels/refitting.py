"""Runs on one picture under one set of options after another."""

from dataclasses import replace

from saf_cli.flow.callbacks import Progress
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.pixels.default import decide
from saf_cli.models.pixels.fitting import fit_extractors, fit_segmenter
from saf_cli.models.pixels.plan import plan_for
from saf_cli.options import Options
from saf_cli.picture import Picture

Run = tuple[Model, Prediction]


class Refitter:
    """A run that differs from the last only in s or the window takes over its decision and its features."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture
        self._last: Options | None = None

    def __call__(self, options: Options, progress: Progress | None) -> Run:
        if (shared := replace(options, s=Options.s, neigh=Options.neigh)) != self._last:
            decision = decide([self._picture], plan_for(options))
            self._extracted, self._decided = fit_extractors([self._picture], decision), decision.plan.options
            self._last = shared
        plan = plan_for(replace(self._decided, s=options.s, neigh=options.neigh))
        model, (prediction,) = fit_segmenter(self._extracted, plan, None, progress)
        return model, prediction
