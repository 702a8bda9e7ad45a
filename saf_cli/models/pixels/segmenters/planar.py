"""The default's flow: geometric averaging, then mean-field updates under ∂E_s of a linear kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.clustering.kmeans import exact_values
from saf_cli.compiled import padded
from saf_cli.compiled.tables import label_means
from saf_cli.features.sampling import subsample
from saf_cli.flow.callbacks import Monitor, Progress
from saf_cli.flow.planar.averaging import Averaging
from saf_cli.flow.planar.rims import WIDEST_RIM, rim_width, without_rims
from saf_cli.flow.planar.stepper import Update
from saf_cli.flow.planar.trajectory import Schedule, Trajectory, fit_trajectory
from saf_cli.models.pixels.contracts import Cost, Features, Partition, Segmenter, Stored, Task
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice, dilations
from saf_cli.options import CALIBRATION_RHO, MAX_NEIGH, MOST_CLASSES, Options

SECONDS_PER_LABEL = 4e-8
_UPDATE_REACH = {2: 12, 3: 6}  # pixels; the updates seldom carry a change farther, and a volume's halo costs more


def update_size(options: Options) -> float:
    return 1.0 if options.step == "auto" else min(options.step, 1.0)


@dataclass(frozen=True)
class PlanarFlow(Segmenter):
    """The `trajectory` is that of the features less `origin`. The flow may begin at the `labels` of another.

    With a `rim_width`, the blur between two classes never takes the label of a third."""

    name, samples_large, follows_choice = "planar", True, True
    origin: np.ndarray
    trajectory: Trajectory
    rim_width: int = 0

    @classmethod
    def schedule(cls, task: Task) -> Schedule:
        options, chosen = task.options, task.choice.schedule
        return replace(
            chosen,
            dilations=chosen.dilations if options.neigh > 1 else (),
            s=options.s,
            scale=options.neigh / CALIBRATION_NEIGH,
            gain=CALIBRATION_RHO / options.rho,
            h=update_size(options),
            max_steps=options.max_steps,
            # A wider window has a stronger coupling, and so has farther to cool.
            hasty=task.choice.smoothing == "palette" and options.neigh <= CALIBRATION_NEIGH,
        )

    @classmethod
    def fit(
        cls, features: Features, task: Task, progress: Progress | None, labels: np.ndarray | None = None
    ) -> tuple[Self, Partition]:
        options, rows, schedule = task.options, features.rows, cls.schedule(task)
        if labels is not None:  # the other flow has done the averaging, and a weak coupling would undo it
            schedule = replace(schedule, dilations=(), stiffness=max(schedule.stiffness, 1))
        centres, origin = task.centres, subsample(rows, 1000).mean(axis=0)
        if not task.fixed and options.weights == "adaptive" and len(values := exact_values(rows, options.c)):
            centres, origin = values if labels is None else centres, 0 * origin
            schedule = replace(schedule, dilations=(), updates=0)
        elif not task.fixed and labels is not None:
            centres = label_means([rows], labels, len(centres))
        monitor = Monitor(progress, min(schedule.count, options.max_steps) or 1)
        lattice = Lattice(features.pictures, options.neigh, max(schedule.dilations, default=1))
        x = lattice.planes(rows, origin)
        run = fit_trajectory(
            lattice,
            x,
            centres - origin if len(centres) else options.c,
            schedule,
            fixed=task.fixed,
            labels=labels,
            callback=monitor,
        )
        # Only clear classes are known to be flat. Among others, such as a brain's, a rim may be the class itself.
        rims = rim_width(lattice, x, run.labels, run.trajectory.centres) if schedule.held and schedule.updates else 0
        labels = lattice.gather(without_rims(lattice, x, run.labels, run.trajectory.centres, rims))
        found = Partition(labels, run.stop, centres=run.means + origin, trace=monitor.trace())
        return cls(origin, run.trajectory, rims), found

    def predict(self, features: Features, options: Options, labels: np.ndarray | None = None) -> Partition:
        trajectory = self.trajectory
        widest = max((one.dilation for one in trajectory.averagings), default=1)
        lattice = Lattice(features.pictures, options.neigh, widest)
        x = lattice.planes(features.rows, self.origin)
        if any(len(update.a) > len(x) for update in trajectory.updates):  # earlier formats' classes differ in variance
            x = padded(np.vstack([x, np.einsum("ij,ij->j", x[1:], x[1:])]))
        plane, stop = trajectory.replay(lattice, x, labels)
        return Partition(lattice.gather(without_rims(lattice, x, plane, trajectory.centres, self.rim_width)), stop)

    @property
    def steps(self) -> int:
        return len(self.trajectory.averagings) + len(self.trajectory.updates)

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        steps = [dilations(radii, one.dilation) for one in self.trajectory.averagings]
        averaged = np.sum([[0] * len(radii), *steps], 0)
        updated = min(len(self.trajectory.updates), _UPDATE_REACH[len(radii)]) + self.rim_width
        return [(int(reach) + updated) * bool(radius) for reach, radius in zip(averaged, radii, strict=True)]

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        # The features in rows and in planes; then two copies of them for averaging, or one and two of W.
        held = 12 * (width + 1) + max(4 * (width + 1), 8 * options.c)
        return Cost(held if fitted else held * 3 // 2, SECONDS_PER_LABEL * options.c)  # a sample has gaps too

    def to_arrays(self) -> dict[str, object]:
        trajectory, updates = self.trajectory, self.trajectory.updates
        shape = (len(updates), len(updates[0].a) if updates else 1 + len(self.origin), len(trajectory.centres))
        return {
            "rim_width": self.rim_width,
            "planar_origin": self.origin,
            "planar_centres": trajectory.centres,
            "planar_constants": [trajectory.variance, trajectory.h],
            "averagings": np.reshape([(one.dilation, one.bandwidth) for one in trajectory.averagings], (-1, 2)),
            "update_constants": np.reshape([(one.coupling, one.cap) for one in updates], (-1, 2)),
            "update_a": np.reshape([one.a for one in updates], shape),
        }

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        origin, a = stored.real("planar_origin", "features"), stored.arrays["update_a"]
        centres = stored.real("planar_centres", "survivors", "features")
        averagings = stored.real("averagings", len(stored.arrays["averagings"]), 2)
        a = stored.real("update_a", len(a), 1 + len(origin) + (a.shape[1:2] == (2 + len(origin),)), "survivors")
        constants = stored.real("update_constants", len(a), 2)
        (variance, h), dilated = stored.real("planar_constants", 2).tolist(), averagings[:, 0]
        if not (variance > 0 and 0 < h <= 1 and (averagings > 0).all() and np.isin(dilated, range(MAX_NEIGH)).all()):
            raise ValueError("the flow's constants are out of range")
        steps = [Averaging(int(dilation), float(bandwidth)) for dilation, bandwidth in averagings]
        updates = list(map(Update, a, *constants.astype(float).T.tolist()))
        widest = WIDEST_RIM if len(centres) <= MOST_CLASSES else 0
        rims = int(stored.integer("rim_width", 0, widest)) if "rim_width" in stored.arrays else 0
        return cls(origin, Trajectory(centres, variance, steps, updates, h), rims)
