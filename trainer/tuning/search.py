"""The search order: defaults, then rounds that tune cost-free options and raise costly ones."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import optuna

from grabi.config.algorithms import Algorithm
from grabi.config.data import duration_of, seconds_of
from grabi.trainer.tuning import spaces
from grabi.trainer.tuning.budget import Budget
from grabi.trainer.tuning.trials import Trial

_ROUND = 14  # the most trials in a round of exploring
_NARROWING = 0.5  # scales the search range in every round after the first
_SHARES_OF_SPAN = (1 / 3, 1 / 9, 1 / 27)  # the half-lives to start from
_GAIN = 1e-3  # the relative gain for which a size doubles again

#: Runs a trial, unless the budget forbids it. The function that it is handed takes the early
#: metric, and says whether to give up.
Attempt = Callable[[Algorithm, Callable[[float], bool]], Trial | None]


@dataclass
class Search:
    """Every rank runs the search and decides alike, because all see the same trial results."""

    attempt: Attempt
    budget: Budget
    fixed: set[str]
    most_dim: int
    has_values: bool
    lower_is_better: bool
    seed: int
    #: The seconds that the training rows span, if it is to search for a half-life.
    span: float | None = None
    #: The half-life of the coming trials.
    half_life: str | None = None

    @property
    def best(self) -> Trial | None:
        return max(self._finished(), key=self._score, default=None)

    def run(
        self,
        starts: Callable[[], list[Algorithm]],
        after_defaults: Callable[[], None] | None = None,
    ) -> None:
        """`starts` gives the defaults that suit the edges as they are now weighted."""
        for share in (None, *(_SHARES_OF_SPAN if self.span else ())):
            if share and self.span:
                if not self.best or not self.budget.affords(self.best.algo, self.best.algo):
                    break
                self.half_life = duration_of(share * self.span)
            for algo in starts():
                self.attempt(algo, lambda _: False)
            if after_defaults and not share:
                after_defaults()
        if self.best and self.budget.trials_left_in_time(self.best.algo) < _ROUND:
            self.half_life = self.best.half_life
            self._grow()  # a surer gain than a round of exploring that the time cuts short
        reach, tried = 1.0, 0
        while self.best and tried < len(self.budget.trials):
            tried = len(self.budget.trials)
            self.half_life = self.best.half_life
            self._explore(reach, until=(1 + self.budget.spent) / 2)
            self._tune_half_life()
            self._grow()
            reach = _NARROWING

    def _explore(self, reach: float, until: float) -> None:
        """The leading algorithm gets two trials in three, and a close rival the third."""
        leaders = self._leaders()
        studies = [self._study(trial.algo, reach) for trial in leaders]
        for turn in range(_ROUND):
            place = min(turn % 3 // 2, len(leaders) - 1)
            (study, space), centre = studies[place], leaders[place].algo
            if not space or (turn and self.budget.spent >= until):
                return
            asked = study.ask(space)
            algo = centre.replace(**{name: _rounded(v) for name, v in asked.params.items()})
            trial = self.attempt(algo, self._pruner(algo))
            if trial is None:
                return
            study.tell(asked, self._imputed_score(trial))

    def _tune_half_life(self) -> None:
        """Try the best at twice and at half its half-life."""
        before = self.best
        if not (self.span and before and before.half_life):
            return
        for times in (2, 0.5):
            self.half_life = duration_of(times * seconds_of(before.half_life))
            new = all(trial.algo != before.algo for trial in self._alike(before.algo))
            if new and self.attempt(before.algo, lambda _: False) is self.best:
                return
        self.half_life = before.half_life

    def _grow(self) -> None:
        """Raise each size of the best trial for as long as that helps."""
        assert self.best
        for name in (name for name in spaces.sizes(self.best.algo) if name not in self.fixed):
            gained = True
            while gained and (before := self.best):
                gained, tried = False, [trial.algo for trial in self.budget.trials]
                for value in spaces.larger(before.algo, name, self.most_dim):
                    algo = before.algo.replace(**{name: value})
                    if algo not in tried and self.attempt(algo, lambda _: False) is self.best:
                        margin = _GAIN * abs(self._score(before))
                        gained = self._score(self.budget.trials[-1]) > self._score(before) + margin
                        break

    def _leaders(self) -> list[Trial]:
        """The best trial, and that of the next algorithm if tuning might close the gap."""
        first, *rest = sorted(self._finished(), key=self._score, reverse=True)
        close = self._score(first) - (0.005 if self.lower_is_better else 0.04) * abs(
            self._score(first)
        )
        rest = [trial for trial in rest if trial.half_life == first.half_life]
        rivals = [t for t in rest if t.algo.name != first.algo.name and self._score(t) > close]
        return [first, *rivals[:1]]

    def _study(self, centre: Algorithm, reach: float) -> tuple[optuna.Study, dict]:
        """An Optuna study of the non-size options near `centre`, seeded with past trials there."""
        space = spaces.shapes(centre, reach, self.has_values)
        space = {name: kind for name, kind in space.items() if name not in self.fixed}
        seed = (self.seed + 1009 * len(self.budget.trials)) % 2**32
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=4)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        for trial in self._alike(centre):
            params = {name: trial.algo.value_of(name) for name in space}
            if all(_contains(space[name], value) for name, value in params.items()):
                score = self._imputed_score(trial)
                study.add_trial(
                    optuna.create_trial(params=params, distributions=space, value=score)
                )
        return study, space

    def _pruner(self, algo: Algorithm) -> Callable[[float], bool]:
        """Give up on a trial that is behind most of those that finished at its size."""
        sign = -1 if self.lower_is_better else 1
        alike = self._alike(algo)
        others = [sign * t.early for t in alike if t.early is not None and t.final is not None]
        return lambda early: len(others) >= 2 and sign * early < median(others)

    def _imputed_score(self, trial: Trial) -> float:
        """The final score. For a pruned trial, its early score plus similar trials' median gain."""
        if trial.final is not None:
            return self._score(trial)
        done = [t for t in self._alike(trial.algo) if t.final is not None]
        gains = [t.final - t.early for t in done if t.final is not None and t.early is not None]
        if trial.early is None or not gains:
            return min(map(self._score, done or self._finished()))
        return (-1 if self.lower_is_better else 1) * (trial.early + median(gains))

    def _score(self, trial: Trial) -> float:
        assert trial.final is not None
        return -trial.final if self.lower_is_better else trial.final

    def _finished(self) -> list[Trial]:
        return [trial for trial in self.budget.trials if trial.final is not None]

    def _alike(self, algo: Algorithm) -> list[Trial]:
        """The trials of the same algorithm and sizes."""

        def sizes(one: Algorithm) -> tuple:
            return one.name, spaces.sizes(one)

        weighted_alike = [
            trial for trial in self.budget.trials if trial.half_life == self.half_life
        ]
        return [trial for trial in weighted_alike if sizes(trial.algo) == sizes(algo)]


def _contains(kind: Any, value: float | str) -> bool:
    return isinstance(value, str) or kind.low <= value <= kind.high


def _rounded(value: Any) -> Any:
    """Three digits are as good as more, and make a command that people can read."""
    return value if isinstance(value, str) else float(f"{value:.3g}")
