"""Where a job starts: at the beginning, at a checkpoint, or from the model that `init` names."""

from dataclasses import dataclass, replace
from typing import Any

from grabi.base.notices import notify
from grabi.config.jobs import Train
from grabi.models.files import read_model
from grabi.models.trained import TrainedModel
from grabi.storage.files import Location
from grabi.trainer.run.checkpoints import Checkpoint, identity_of
from grabi.trainer.run.run import Run


@dataclass(frozen=True)
class Start:
    """`job` includes the settings inherited from the checkpoint and from the `init` model.

    `identity` is of the job as it was given.
    """

    job: Train
    identity: dict[str, Any]
    checkpoint: Checkpoint | None = None
    earlier: TrainedModel | None = None
    #: Whether the job's result will replace the earlier model.
    replaces_earlier: bool = False

    @classmethod
    def of(cls, job: Train, run: Run) -> "Start":
        """All ranks must call it."""
        start = cls(job, identity_of(job), Checkpoint.find(job, run))
        if isinstance(job.init, TrainedModel):
            start = replace(start, job=_following(job, job.init), earlier=job.init)
        elif job.init is not None:
            earlier = read_model(folder := Location.of(job.init), run.world)
            same = run.world.from_rank0(bool(run.location and run.location.is_same(folder)))
            start = replace(
                start, job=_following(job, earlier), earlier=earlier, replaces_earlier=same
            )
        return (
            replace(start, job=start.checkpoint.resumed(start.job)) if start.checkpoint else start
        )


def _following(job: Train, earlier: TrainedModel) -> Train:
    """The job with the earlier model's algorithms and recipe, where it gives none of its own."""
    algo, ranker = job.algo.following(earlier.algo), job.ranker_beside(earlier.algo)
    if ranker is not job.ranker and len(parts := earlier.family.parts) > 1:
        options = parts[1].algo.values()
        del options["epochs"]
        ranker = type(parts[1].algo)(**options)
    links = job.links
    if earlier.links and links.enabled is not False:
        links = earlier.links.options.resolving(**links.given_values()).fixed()
    follower = earlier.recipe.continuing(job.replace(algo=algo, ranker=ranker, links=links))
    ours, theirs = job.data.non_default(), follower.data.non_default()
    if taken := [name for name in theirs if name not in ours and name in _WORTH_SAYING]:
        notify(earlier.world, f"Taking from init: {', '.join(f'data.{name}' for name in taken)}.")
    return follower


_WORTH_SAYING = ("half_life", "weights", "target", "weight", "item_features", "user_features")
