"""Measures vectors together with links, on the validation edges. Every rank runs it."""

import functools
from dataclasses import replace

from grabi.config.jobs import Tune
from grabi.config.links import Links
from grabi.config.parts import Fitting
from grabi.config.recipe import Recipe
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.listers import lists_of
from grabi.models.links.building import Linker
from grabi.models.trained import TrainedModel
from grabi.trainer.run.prepared import Prepared

_MOST_SCORES, _LEAST_USERS = 1 << 29, 5000  # beyond which only a sample of the users is ranked


class LinkScorer:
    """For the models of one `prepared` log. It keeps the last links, as many trials share them."""

    def __init__(
        self, job: Tune, fitting: Fitting, prepared: Prepared, model: TrainedModel
    ) -> None:
        self.prepared, self._metric, self._k = prepared, job.tune.metric, job.tune.k or 0
        self._recipe = Recipe({"data.half_life": prepared.dataset.data.half_life})
        self._held_out = HeldOut.of(prepared.dataset.held_out["validation"], model.seen, fitting)
        self._built = functools.lru_cache(2)(Linker(replace(model, recipe=self._recipe)).build)

    def score(self, model: TrainedModel, links: Links) -> float:
        held_out, model = self._held_out, replace(model, recipe=self._recipe)
        if links.enabled:
            model = replace(model, links=replace(self._built(links.for_building), options=links))
        users = max(_LEAST_USERS, _MOST_SCORES // len(model.items.directory))
        scorer, keep_seen = self.prepared.kernels.scorer, held_out.measuring.keep_seen
        lister = lists_of(model, scorer, held_out.wanted, keep_seen)
        share = users / len(held_out.graph.users.directory)
        return held_out.ranking(lister, self._k, share)[self._metric]
