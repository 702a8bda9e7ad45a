"""The default's flow: geometric averaging, then mean-field updates, with class means that follow W."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.compiled.tables import label_means
from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Monitor
from saf_cli.flow.planar.averaging import Averaging
from saf_cli.flow.planar.stepper import Update
from saf_cli.flow.planar.trajectory import Schedule, Trajectory, fit_trajectory
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.pixels.stages.affinity import resolve_sigma
from saf_cli.models.variances import exact_values
from saf_cli.neighborhoods.grid import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice, dilations
from saf_cli.options import CALIBRATION_RHO, MAX_NEIGH

_UPDATE_REACH = {2: 12, 3: 6}  # pixels; the updates seldom carry a change farther, and a volume's halo costs more


@dataclass(frozen=True)
class PlanarFlow(Stage):
    """The `trajectory` is that of the features less `origin`. If an earlier stage has found labels, it starts there."""

    origin: np.ndarray
    trajectory: Trajectory

    @classmethod
    def fit(cls, state: WorkingState, adjust: Callable[[Schedule], Schedule] = lambda schedule: schedule) -> Self:
        options, features, labels = state.options, state.features, vars(state).get("labels")
        schedule = state.choice.schedule
        if labels is not None:  # the paper's flow has done the averaging, and a weak coupling would undo it
            schedule = replace(schedule, dilations=(), trust=max(schedule.trust, 1))
        schedule = replace(
            schedule,
            dilations=schedule.dilations * (options.neigh > 1),
            scale=options.neigh / CALIBRATION_NEIGH,
            gain=CALIBRATION_RHO / options.rho,
            h=1.0 if options.step == "auto" else min(options.step, 1.0),
            max_steps=options.max_steps,
        )
        centres, origin = state.centres, features[spread_indices(len(features), 1000)].mean(axis=0)
        if state.palette is not None:
            centres = state.scaling.to_features(state.palette)
        elif options.weights == "adaptive" and len(values := exact_values(features, state.variances, options.c)):
            centres, origin = values if labels is None else centres, 0 * origin
            schedule = replace(schedule, dilations=(), updates=0)
        elif labels is not None:
            centres = label_means([features], labels, len(centres))
        if state.palette is None:
            resolve_sigma(state)
        schedule = adjust(schedule)
        monitor = Monitor(state.progress if labels is None else None, min(schedule.count, options.max_steps) or 1)
        lattice = Lattice(state.pictures, options.neigh, max(schedule.dilations, default=1))
        run = fit_trajectory(
            lattice,
            lattice.planes(features, origin, squares=schedule.covariance == "unequal"),
            centres - origin if len(centres) else options.c,
            schedule,
            fixed=state.palette is not None,
            labels=labels,
            callback=monitor,
        )
        stage = cls(origin, run.trajectory)
        if "report" not in vars(state):
            state.report = {"steps": stage.steps, "stop": run.stop, "trace": monitor.trace()}
        state.labels, state.centres = lattice.gather(run.labels), run.means + origin
        return stage

    @property
    def steps(self) -> int:
        return len(self.trajectory.averagings) + len(self.trajectory.updates)

    def apply(self, state: WorkingState) -> None:
        trajectory = self.trajectory
        lattice = Lattice(
            state.pictures, state.options.neigh, max((one.dilation for one in trajectory.averagings), default=1)
        )
        squares = any(len(update.a) > 1 + len(self.origin) for update in trajectory.updates)
        x = lattice.planes(state.features, self.origin, squares=squares)
        state.labels = lattice.gather(trajectory.replay(lattice, x, vars(state).get("labels")))

    def halo(self, radii: Sequence[int]) -> list[int]:
        trajectory = self.trajectory
        averaged = sum(
            (np.array(dilations(radii, one.dilation)) for one in trajectory.averagings), np.zeros(len(radii))
        )
        updated = min(len(trajectory.updates), _UPDATE_REACH[len(radii)])
        return [(int(reach) + updated) * bool(radius) for reach, radius in zip(averaged, radii, strict=True)]

    def to_arrays(self) -> dict[str, object]:
        trajectory, updates = self.trajectory, self.trajectory.updates
        shape = (len(updates), len(updates[0].a) if updates else 1 + len(self.origin), len(trajectory.centres))
        return {
            "planar_origin": self.origin,
            "planar_centres": trajectory.centres,
            "planar_constants": [trajectory.variance, trajectory.h],
            "averagings": np.reshape([(one.dilation, one.bandwidth) for one in trajectory.averagings], (-1, 2)),
            "update_constants": np.reshape([(one.coupling, one.cap) for one in updates], (-1, 2)),
            "update_a": np.reshape([one.a for one in updates], shape),
        }

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        origin, centres = (
            stored.real("planar_origin", "features"),
            stored.real("planar_centres", "survivors", "features"),
        )
        averagings = stored.real("averagings", len(stored.arrays["averagings"]), 2)
        a = stored.arrays["update_a"]
        a = stored.real("update_a", len(a), 1 + len(origin) + (a.shape[1:2] == (2 + len(origin),)), "survivors")
        constants, (variance, h) = (
            stored.real("update_constants", len(a), 2),
            stored.real("planar_constants", 2).tolist(),
        )
        dilated = averagings[:, 0]
        if not (variance > 0 and 0 < h <= 1 and (averagings > 0).all() and np.isin(dilated, range(MAX_NEIGH)).all()):
            raise ValueError("the flow's constants are out of range")
        steps = [Averaging(int(dilation), float(bandwidth)) for dilation, bandwidth in averagings]
        updates = list(map(Update, a, *constants.astype(float).T.tolist()))
        return cls(origin, Trajectory(centres, variance, steps, updates, h))
