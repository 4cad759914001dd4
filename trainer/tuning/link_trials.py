"""Runs the trials of links, on the vectors that have won a search. Every rank runs it."""

import functools
import math
from dataclasses import replace

from grabi.base.notices import notify
from grabi.base.once import once
from grabi.config.links import OF_TIME, Links
from grabi.config.recipe import Recipe
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.listers import lists_of
from grabi.models.links.building import Linker
from grabi.models.links.table import LinkTable
from grabi.models.trained import TrainedModel
from grabi.trainer.tuning.link_search import search_links
from grabi.trainer.tuning.runner import Runner
from grabi.trainer.tuning.trials import Trial

_PER_TRAINING = 4  # trials of links for each one that `tune.trials` allows
_WORTH_KEEPING = 1.005  # times the metric without links
_MOST_PRODUCTS, _LEAST_USERS = 1 << 36, 5000  # beyond which a trial ranks a sample of the users


class LinkTrials:
    def __init__(self, runner: Runner, winner: Trial) -> None:
        self.runner, self.winner, self.job = runner, winner, runner.job
        self.trials: list[Trial] = []
        self._built = functools.lru_cache(maxsize=2)(self._build)

    def run(self) -> Links:
        """Return the best options, or links that are off if they do not help."""
        asked, facts, without = self.job.links, self.runner.facts, Links(enabled=False)
        plain = self._score(without)
        fixed = {*asked.given, *(() if facts.span else OF_TIME)}
        best = search_links(self._score, asked.for_data(facts), fixed, facts.span)
        linked = self._score(best)
        if plain is None or linked is None:
            return best.fixed() if asked.enabled else without
        kept = asked.enabled or linked > _WORTH_KEEPING * plain
        notify(
            self.runner.world,
            f"After {len(self.trials)} quick trials, {self.job.tune.metric} is {linked:.4f} with "
            f"links and {plain:.4f} without, so they are {'kept' if kept else 'left out'}.",
        )
        return best.fixed() if kept else without

    def _score(self, links: Links) -> float | None:
        if same := [trial for trial in self.trials if trial.links == links]:
            return same[0].final
        runner, winner = self.runner, self.winner
        if not (trial := runner.journal.find(winner.algo, winner.half_life, links)):
            if not self._is_affordable():
                return None
            began, metric = runner.clock(), self._measure(links)
            ended = runner.clock()
            trial = Trial(winner.algo, None, metric, ended - began, ended, winner.half_life, links)
            runner.journal.write([*runner.budget.trials, *self.trials, trial])
        self.trials.append(trial)
        return trial.final

    def _is_affordable(self) -> bool:
        """Whether there is time for a trial, and then for the final links and their test."""
        runner, budget = self.runner, self.runner.budget
        if len(self.trials) >= _PER_TRAINING * budget.most_trials:
            return False
        # The first two trials may have compiled kernels.
        seconds = max((trial.seconds for trial in self.trials[2:][-5:]), default=0)
        deadline = budget.deadline(self.winner.algo, None) + runner.seconds_for_links
        return math.isinf(deadline) or runner.clock() + (3 + budget.trainings) * seconds <= deadline

    def _measure(self, links: Links) -> float:
        model, held_out, k = self._model, self._held_out, self.job.tune.k
        assert k
        if links.enabled:
            model = replace(model, links=replace(self._built(links.for_building), options=links))
        users = max(_LEAST_USERS, _MOST_PRODUCTS // (len(model.items.directory) * model.algo.dim))
        scorer = self.runner.prepared.kernels.scorer
        lister = lists_of(model, scorer, held_out.wanted, self.job.keep_seen)
        share = users / len(held_out.graph.users.directory)
        return held_out.ranking(lister, k, share)[self.job.tune.metric]

    def _build(self, links: Links) -> LinkTable:
        return self._linker.build(links)

    @once
    def _model(self) -> TrainedModel:
        recipe = Recipe({"data.half_life": self.winner.half_life or self.job.data.half_life})
        return replace(self.runner.model_of(self.winner), recipe=recipe)

    @once
    def _linker(self) -> Linker:
        return Linker(self._model)

    @once
    def _held_out(self) -> HeldOut:
        edges = self.runner.prepared.dataset.held_out["validation"]
        return HeldOut.of(edges, self._model.seen, self.runner.fitting)
