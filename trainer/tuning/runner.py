"""Runs the trials that a search asks for, within its budget."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from grabi.base.errors import GrabiError
from grabi.base.notices import notify
from grabi.config.algorithms import Algorithm
from grabi.config.facts import Facts
from grabi.config.jobs import Tune
from grabi.config.links import Links
from grabi.config.parts import Fitting
from grabi.models.trained import TrainedModel
from grabi.partition.planner.cost import rough_price
from grabi.partition.planner.machine import Machine
from grabi.storage.files import Location
from grabi.trainer.algorithms.workloads import workload
from grabi.trainer.run.fit import fit
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.sources import Source
from grabi.trainer.tuning.budget import Budget
from grabi.trainer.tuning.link_scorer import LinkScorer
from grabi.trainer.tuning.search import Search
from grabi.trainer.tuning.trials import Journal, Trial

_EARLY = 0.4  # of a trial's epochs, after which it may be given up
#: The default budget: 40 trials, or the time of 40 default trainings, usually 2 to 30 minutes.
_USUAL_TRIALS, _USUAL_TRAININGS, _USUAL_MINUTES = 40, 40, (2, 30)
_FOR_LINKS = 0.12  # of the time, for the last trials of links


class Runner:
    """Runs a search's trials, or takes their results from its journal."""

    def __init__(
        self,
        job: Tune,
        prepare: Callable[[str | None], Prepared],
        source: Source,
        out: Location | None,
        start: float,
        first: Algorithm,
        beside: Algorithm | None,
    ) -> None:
        """`prepare` gives the edges as weighted by a half-life, or else as the job has them.

        The winner will be trained with `beside` as its other set of vectors.
        """
        self._prepare, self._source = prepare, source
        prepared = self._prepare(None)
        self.job, self.facts, self.world = job, prepared.dataset.facts, prepared.dataset.train.group
        self.fitting = Fitting(
            seed=job.seed, k=job.tune.k, min_hit=job.min_hit, keep_seen=job.keep_seen
        )
        decisive = (
            "algo",
            "links",
            "seed",
            "dtype",
            "min_hit",
            "keep_seen",
            "tune.metric",
            "tune.keep",
            "tune.most_dim",
        )
        search = {k: v for k, v in job.as_keys().items() if {k, k.split(".")[0]} & {*decisive}}
        search |= prepared.digests()
        self.journal = Journal(out, search, job.overwrite, self.world)
        self.start = start - max((trial.clock for trial in self.journal.earlier), default=0)
        facts, whole = self.facts, self._budget(first, beside)
        share = _FOR_LINKS if job.tries_links else 0
        self.budget = replace(whole, most_seconds=(1 - share) * whole.most_seconds)
        self.for_links = share and share * whole.most_seconds
        #: The links that the coming trials are measured with.
        self.links: Links | None = None
        self._scorer: LinkScorer | None = None
        #: The best trial that this process has trained, and its model.
        self._kept: tuple[Trial, TrainedModel] | None = None
        idle = {"repeats": not job.ranks_own_items, "feature_pull": not job.data.features}
        ages = prepared.dataset.in_time_order and not (job.data.half_life or job.data.shards)
        self.search = Search(
            self._attempt,
            self.budget,
            fixed={*job.fixed_options, *filter(idle.get, idle)},
            most_dim=min(job.tune.most_dim, job.algo.most_dim(facts.users, facts.items)),
            has_values=facts.values not in ("none", "ones") or bool(facts.weighted) or ages,
            lower_is_better=job.tune.k is None,
            seed=job.seed,
            span=facts.span if ages else None,
        )

    @property
    def prepared(self) -> Prepared:
        return self._prepare(self.search.half_life)

    def run(
        self, starts: Callable[[Facts], list[Algorithm]], after_defaults: Callable[[], None] | None
    ) -> Trial | None:
        """Search from the defaults that `starts` gives, and return the best trial."""
        self.search.run(lambda: starts(self.prepared.dataset.facts), after_defaults)
        self.budget.trials = self.journal.with_earlier(self.budget.trials)
        best = self.search.best
        if not best:
            notify(self.world, "No trial fitted in the budget, so the defaults win.", warning=True)
        elif best.final == 0 and self.job.tune.k:
            said = "Every trial scored 0, so the search could not tell them apart."
            notify(self.world, f"{said} The log may be too small to tune on.", warning=True)
        return best

    def model_of(self, trial: Trial) -> TrainedModel:
        """The model of the best trial. If its result came from the journal, it is trained again."""
        self.search.half_life = trial.half_life
        kept = self._kept and (self._kept[0].algo, self._kept[0].half_life)
        if not self._kept or kept != (trial.algo, trial.half_life):
            grid = self._source.grid(self.prepared, trial.algo.dim)
            self._kept = trial, fit(self.prepared, grid, [trial.algo], self.fitting, measured=())
        return self._kept[1]

    def score_with(self, links: Links, model: TrainedModel) -> float:
        """The validation metric of a model of the present edges, with these links."""
        if not self._scorer or self._scorer.prepared is not self.prepared:
            self._scorer = LinkScorer(self.job, self.fitting, self.prepared, model)
        return self._scorer.score(model, links)

    def _budget(self, first: Algorithm, beside: Algorithm | None) -> Budget:
        job, facts, ranks = self.job, self.facts, self.world.size
        machine = Machine.assumed(job.network)
        machine = replace(machine, threads=self.world.from_rank0(machine.threads))

        def predict(algo: Algorithm) -> float:
            work = workload(algo, facts.users, facts.items)
            return algo.epochs * rough_price(work, facts, ranks, machine, job.itemsize).seconds

        trials, minutes = job.tune.trials, job.tune.minutes
        if not (trials or minutes):
            least, most = _USUAL_MINUTES
            trials, usual = _USUAL_TRIALS, _USUAL_TRAININGS * predict(first) / 60
            minutes = max(min(max(least, math.ceil(usual)), most), math.ceil(usual / 8))
            notify(
                self.world,
                f"Tuning for up to {trials} trials or {minutes} minutes. "
                "tune.trials and tune.minutes set another budget.",
            )
        trainings = 1 + (bool(facts.test_edges) and job.refits(bool(facts.test_chosen)))
        return Budget(trials or math.inf, 60 * (minutes or math.inf), predict, trainings, beside)

    def _attempt(self, algo: Algorithm, gives_up: Callable[[float], bool]) -> Trial | None:
        # Use rank 0's values, because the sampler's rounding can differ between CPUs.
        algo = Algorithm.from_record(self.world.from_rank0(algo.record()))
        done, best = self.budget.trials, self.search.best.algo if self.search.best else None
        if same := [t for t in done if (t.algo, t.half_life) == (algo, self.search.half_life)]:
            return same[0]
        if earlier := self.journal.find(algo, self.search.half_life, self.links):
            done.append(earlier)
            return earlier
        if not self.budget.affords(algo, best):
            return None
        done.append(self._run(algo, gives_up, self.budget.deadline(algo, best)))
        self.journal.add(done[-1])
        notify(self.world, self._progress(done[-1]))
        return done[-1]

    def _run(self, algo: Algorithm, gives_up: Callable[[float], bool], deadline: float) -> Trial:
        began, early_epoch, metric = (
            self.clock(),
            math.ceil(_EARLY * algo.epochs),
            self.job.tune.metric,
        )
        trial, epochs = Trial(algo, None, None, 0, 0, self.search.half_life, self.links), []

        def on_epoch(record: dict[str, Any], planned: int) -> bool:
            epochs.append(record["seconds"])
            measured = record.get("validation", {}).get(metric)
            if record["epoch"] == early_epoch < planned:
                trial.early = measured
            # Until a trial has finished, nothing is set aside for the final training.
            reserve = 0 if self.search.best else self.budget.reserve(planned * min(epochs))
            late = self.clock() + reserve > deadline
            stop = record["epoch"] < planned and (
                late or (measured is not None and gives_up(measured))
            )
            trial.final = None if stop else measured
            return stop

        try:
            grid = self._source.grid(self.prepared, algo.dim)
            model = fit(
                self.prepared,
                grid,
                [algo],
                self.fitting,
                on_epoch,
                measured={early_epoch, algo.epochs},
            )
            if self.links and trial.final is not None:
                trial.final = self.score_with(self.links, model)
            best = self.search.best
            if self.job.tries_links and (trial.final or 0) > ((best.final or 0) if best else -1):
                self._kept = trial, model
        except GrabiError as error:  # such as a run that diverged, which all ranks report alike
            if type(error) is not GrabiError or not self.budget.trials:
                raise
            trial.final, trial.error = None, str(error)
        trial.clock = self.clock()
        trial.seconds = trial.clock - began
        return trial

    def clock(self) -> float:
        """The seconds of the budget that have been spent."""
        return self.world.from_rank0(time.perf_counter() - self.start)

    def _progress(self, trial: Trial) -> str:
        algo, best = trial.algo, self.search.best
        options = " ".join(f"{name}={value}" for name, value in algo.non_default().items())
        if trial.half_life:
            options += f" half_life={trial.half_life}"
        result = f"failed ({trial.error})" if trial.error else "given up"
        if trial.final is not None:
            result = f"{self.job.tune.metric} {trial.final:.4f}"
        if trial is best:
            result += ", the best so far,"
        place = f"Trial {len(self.budget.trials)} ({self.budget.spent:.0%})"
        return f"{place}: {result} in {trial.seconds:.1f} s by {algo.name} {options}".rstrip()
