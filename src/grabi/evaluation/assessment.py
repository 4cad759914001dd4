"""A model's metrics, beside its baselines'. All ranks must call each function."""

from functools import partial
from typing import Any

from grabi.base.notices import notify
from grabi.evaluation.baselines import TITLES, Baselines, biases_alone
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.listers import lists_of
from grabi.evaluation.metrics import DEFAULT_K
from grabi.kernels.api import Scorer
from grabi.models.trained import TrainedModel

_UNASKED_SCORES = 1 << 30  # the user–item pairs to score for a ranking that was not asked for
_LEAST_USERS = 1000


def validate(model: TrainedModel, held_out: HeldOut, scorer: Scorer) -> dict[str, float]:
    """Measure a model of ratings by its errors, and by its lists if `k` is given.

    Others only rank.
    """
    k, predictor, metrics = held_out.measuring.k, model.family.predictor, {}
    if predictor.predicts_ratings and not (k and held_out.edges.values is None):
        metrics = held_out.errors(partial(predictor.predict, scorer=scorer))
    if k or not metrics:
        metrics |= _ranking(model, held_out, scorer)
    return metrics


def assess(model: TrainedModel, test: HeldOut, scorer: Scorer, may_repeat: bool) -> dict[str, Any]:
    """Test a model. Returns the summary's `metrics`, `baseline`, `baselines` and `test`.

    A model of ratings is ranked too, because small errors say nothing of its lists.
    """
    counts: dict[str, Any] = _counts(test, may_repeat)
    metrics, k, share = validate(model, test, scorer), test.measuring.k or DEFAULT_K, 1.0
    if f"ndcg@{k}" not in metrics and model.world.all_sum(len(test.hits)):
        users = max(_LEAST_USERS, _UNASKED_SCORES // len(model.items.directory))
        share = min(1, users / len(test.graph.users.directory))
        metrics |= _ranking(model, test, scorer, share)
        counts |= {"ranked_share": share} if share < 1 else {}

    baseline, others = test.errors(biases_alone(model)) if "rmse" in metrics else {}, {}
    if f"ndcg@{k}" in metrics:
        liked = test.would_hit(model.seen.graph.edges)
        listers = Baselines(model, scorer, test.wanted, test.measuring.keep_seen, liked).all()
        others = {name: test.ranking(lister, k, share) for name, lister in listers.items()}
        _warn_if_beaten(model, f"ndcg@{k}", metrics, others)
        baseline |= others.pop("popularity")
    assessment = {"metrics": metrics, "baseline": baseline, "test": counts}
    return assessment | ({"baselines": others} if others else {})


def _ranking(
    model: TrainedModel, held_out: HeldOut, scorer: Scorer, share: float = 1
) -> dict[str, float]:
    lister = lists_of(model, scorer, held_out.wanted, held_out.measuring.keep_seen)
    return held_out.ranking(lister, held_out.measuring.k or DEFAULT_K, share)


def _counts(test: HeldOut, may_repeat: bool) -> dict[str, int]:
    """Count the test's cold edges and its repeats, and warn of what looks like a mistake."""
    world, counts = test.graph.group, test.cold_counts()
    repeats = world.all_sum(test.are_seen(test.edges).sum()) if may_repeat else 0
    if repeats and not test.measuring.keep_seen:
        fate = "are left out of the lists' metrics" if test.later else "cannot be hits"
        said = f"{repeats:,} test edges repeat a training edge, and {fate}. See keep_seen."
        notify(world, said, warning=True)
    elif repeats and not test.later:
        said = f"{repeats:,} test edges repeat a training edge. Unless they are later, that leaks."
        notify(world, said, warning=True)
    if counts["cold_edges"] > counts["edges"] / 2:
        said = "Most test edges have an unknown id. Check data.user and data.item."
        notify(world, said, warning=True)
    return counts | {"repeats": repeats}


def _warn_if_beaten(
    model: TrainedModel,
    name: str,
    metrics: dict[str, float],
    baselines: dict[str, dict[str, float]],
) -> None:
    strongest = max(baselines, key=lambda rule: baselines[rule][name])
    if baselines[strongest][name] <= metrics[name]:
        return
    remedy = "For better lists, try `grabi tune`."
    if "tuning" in model.summary:
        remedy = "A longer search may help."
    if model.family.ranker.predicts_ratings:
        remedy = "It fits ratings, not what users pick. For lists use algo=softmax."
    notify(
        model.world,
        f"{TITLES[strongest]} make better lists than this model: {name} is "
        f"{baselines[strongest][name]:.4f} against {metrics[name]:.4f}. {remedy}",
        warning=True,
    )
