"""Choose how a search holds out its edges, if the user has not.

All ranks must call each function.
"""

import numpy as np

from grabi.base.notices import notify
from grabi.config.jobs import Tune
from grabi.data.graph import Graph
from grabi.data.splits import latest
from grabi.trainer.run.sources import Source

_LATEST_SHARE = 0.1
_SAYINGS = {
    "time": "The log has times, so the latest rows are held out",
    "last": "Few of the latest rows show what an earlier user does next, so each user's last row "
    "is held out",
}


def with_split(job: Tune, source: Source) -> Tune:
    """Hold out later rows if there are times, since a random split lets the future in."""
    may_choose = "split" not in job.data.given and not job.data.split_at
    if not job.tune.k or job.data.shards or not (may_choose or job.tries_links):
        return job
    job = job.replace(data=job.data.with_defaults(keep_times=True))
    if not may_choose or (rule := _rule_for(source.read(job).graph)) == "random":
        return job
    if rule == "last" and (job.data.holdout or job.data.validation):  # it would ignore the share
        return job
    notify(source.world, f"{_SAYINGS[rule]} (data.split={rule}).")
    return job.replace(data=job.data.replace(split=rule))


def _rule_for(rows: Graph) -> str:
    if rows.edges.times is None:
        return "random"
    rows, world = rows.send_to_owners(), rows.group
    times, starts, late = rows.edges.times, rows.starts("users"), latest(rows, _LATEST_SHARE)
    assert times is not None
    firsts, lasts = (end.reduceat(times, starts[:-1]) for end in (np.minimum, np.maximum))
    have_a_past = np.logical_or.reduceat(~late, starts[:-1])[rows.edges.users]
    beginning, _ = world.extremes(times) or (0, 0)
    masks = late, late & have_a_past, firsts == beginning, (lasts > firsts) & (np.diff(starts) > 2)
    late_rows, returning, from_the_beginning, ordered = world.all_sum([m.sum() for m in masks])

    # Where most users start at one moment, the times only number each user's own rows.
    share_a_clock = 2 * from_the_beginning < len(rows.users.directory)
    are_fine_enough = 2 * late_rows >= _LATEST_SHARE * rows.total_edges
    if share_a_clock and are_fine_enough and 2 * returning >= late_rows:
        return "time"
    return "last" if 10 * ordered >= len(rows.users.directory) else "random"
