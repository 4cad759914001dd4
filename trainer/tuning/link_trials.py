"""The quick trials of a search, which try links on the best vectors so far. Every rank runs it."""

import math
from dataclasses import replace

from grabi.base.notices import notify
from grabi.config.links import OF_TIME, Links
from grabi.trainer.tuning.link_search import search_links, starts_for
from grabi.trainer.tuning.runner import Runner
from grabi.trainer.tuning.trials import Trial

_PER_TRAINING = 4  # quick trials in one round, for each trial that `tune.trials` allows
#: The shares of the time by which the first round ends, for the best algorithm and for a rival.
_FIRST_ROUNDS = (0.3, 0.45)
_CLOSE = 0.9  # times the best metric, which a rival must reach without links
_WORTH_KEEPING = 1.005  # times the metric without links
_WITHOUT = Links(enabled=False)


class LinkTrials:
    """A log with times gets two rounds: one before the search for vectors, and one after it."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.job = runner, runner.job
        self.trials: list[Trial] = []

    def first_round(self) -> None:
        """Find links for the default vectors, and have later trials measured with them.

        Otherwise the search would bend the vectors to follow trends, which links do better.
        """
        runner, trials = self.runner, self.runner.budget.trials
        best = runner.search.best
        if not (best and best.final and runner.facts.span):
            return
        rivals = [t for t in trials if t is not best and (t.final or 0) > _CLOSE * best.final]
        for trial, share in zip([best, *rivals], _FIRST_ROUNDS, strict=False):
            links, score = self._round(trial, share * runner.budget.most_seconds)
            if links.enabled and score is not None:
                trials[trials.index(trial)] = replace(trial, final=score, links=links)
        runner.links = (runner.search.best or best).links

    def last_round(self, winner: Trial) -> Links:
        """Return the best options, or links that are off if they do not help."""
        runner = self.runner
        return self._round(winner, runner.budget.deadline(winner.algo, None) + runner.for_links)[0]

    def _round(self, on: Trial, deadline: float) -> tuple[Links, float | None]:
        asked, facts, before = self.job.links, self.runner.facts, len(self.trials)

        def score_of(links: Links) -> float | None:
            same = (t for t in self.trials if (t.algo, t.half_life) == (on.algo, on.half_life))
            if known := [trial.final for trial in same if trial.links == links]:
                return known[0]
            trial = self.runner.journal.find(on.algo, on.half_life, links)
            if not trial and self._affords(self.trials[before:], deadline):
                trial = self._run(on, links)
            self.trials += [trial] if trial else []
            return trial.final if trial else None

        plain, fixed = score_of(_WITHOUT), {*asked.given, *(() if facts.span else OF_TIME)}
        starts = [on.links] if on.links else starts_for(asked.for_data(facts), fixed, facts.span)
        best = search_links(score_of, starts, fixed, facts.span)
        linked, kept = score_of(best), bool(asked.enabled or on.links)
        if plain is not None and linked is not None:
            kept = bool(asked.enabled) or linked > _WORTH_KEEPING * plain
            notify(
                self.runner.world,
                f"Links, after {len(self.trials)} quick trials: {self.job.tune.metric} "
                f"{linked:.4f} with them and {plain:.4f} without, so they are "
                f"{'kept' if kept else 'left out'}.",
            )
        return best.fixed() if kept else _WITHOUT, linked

    def _affords(self, done: list[Trial], deadline: float) -> bool:
        """Whether there is time for one more trial, and then for the final links and their test."""
        budget = self.runner.budget
        if len(done) >= _PER_TRAINING * budget.most_trials:
            return False
        # The first two trials may have compiled kernels.
        seconds = (3 + budget.trainings) * max((t.seconds for t in self.trials[2:][-5:]), default=0)
        return math.isinf(deadline) or self.runner.clock() + seconds <= deadline

    def _run(self, on: Trial, links: Links) -> Trial:
        runner = self.runner
        model, began = runner.model_of(on), runner.clock()
        score, ended = runner.score_with(links, model), runner.clock()
        trial = Trial(
            on.algo, None, score, ended - began, ended, on.half_life, links, is_quick=True
        )
        runner.journal.add(trial)
        return trial
