"""How many trials and seconds a search has left, with the final training set aside."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from grabi.config.algorithms import Algorithm
from grabi.trainer.tuning.trials import Trial

_FINAL = 1.3  # the final training has more edges than a trial, and is tested and saved
_SLACK = 0.05  # of the time, for starting up and for noise
_COMPILING = 0.08  # share of the time budget, at most 15 s, to compile kernels for a new `dim`


@dataclass
class Budget:
    """Time is read from the trials alone, so that all ranks and any replay decide alike."""

    most_trials: float
    most_seconds: float
    #: Seconds of training as the planner predicts them. Only their ratios are relied on.
    predict: Callable[[Algorithm], float]
    #: How often the winner is trained: twice with a refit.
    trainings: int = 1
    #: What is trained beside the winner, in a model with two sets of vectors.
    beside: Algorithm | None = None
    trials: list[Trial] = field(default_factory=list)

    @property
    def spent(self) -> float:
        """The share of the trials or of the time that has gone, whichever is larger."""
        return max(len(self.trials) / self.most_trials, self._clock / self.most_seconds)

    def seconds_of(self, algo: Algorithm) -> float:
        """Estimate the time from the finished trial closest in cost, of this algorithm if any."""
        done = [trial for trial in self.trials if trial.final is not None]
        alike = [trial for trial in done if trial.algo.name == algo.name] or done
        if not alike:
            return 0.0
        wanted = self.predict(algo)
        ratios = [wanted / self.predict(trial.algo) for trial in alike]
        # Of equally near ones the latest, because the first may have compiled kernels.
        ratio, trial = min(
            zip(reversed(ratios), reversed(alike), strict=True),
            key=lambda pair: abs(math.log(pair[0])),
        )
        return ratio * trial.seconds

    def deadline(self, algo: Algorithm, best: Algorithm | None) -> float:
        """When a trial must end to leave time for the final training of `algo` or `best`."""
        final = max(self.seconds_of(one) for one in (algo, best or algo))
        return (1 - _SLACK) * self.most_seconds - self.reserve(final)

    def trials_left_in_time(self, algo: Algorithm) -> float:
        return (self.deadline(algo, None) - self._clock) / max(self.seconds_of(algo), 1e-9)

    def reserve(self, seconds: float) -> float:
        """The time to set aside for a winner whose trial took so long."""
        more = self.seconds_of(self.beside) if self.beside else 0
        return _FINAL * self.trainings * (seconds + more)

    def affords(self, algo: Algorithm, best: Algorithm | None) -> bool:
        if len(self.trials) >= self.most_trials:
            return False
        new = all((t.algo.name, t.algo.dim) != (algo.name, algo.dim) for t in self.trials)
        compiling = min(15, _COMPILING * self.most_seconds) if new else 0
        return self._clock + compiling + self.seconds_of(algo) <= self.deadline(algo, best)

    @property
    def _clock(self) -> float:
        return self.trials[-1].clock if self.trials else 0.0
