"""A model's metrics, beside its baselines'. All ranks must call each function."""

from dataclasses import replace
from functools import partial
from typing import Any

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.evaluation.baselines import TITLES, Baselines, biases_alone
from grabi.evaluation.held_out import HeldOut
from grabi.evaluation.listers import Lister, lists_of
from grabi.evaluation.metrics import DEFAULT_K, PER_USER
from grabi.evaluation.variety import variety
from grabi.kernels.api import Scorer
from grabi.models.trained import TrainedModel
from grabi.serving.rules import Rules

_UNASKED_SCORES = 1 << 30  # user–item pairs to score for ranking metrics when `k` is not given
_LEAST_USERS = 1000


def validate(model: TrainedModel, held_out: HeldOut, scorer: Scorer) -> dict[str, float]:
    """Measure a model of ratings by its errors, and by its lists if `k` is given.

    Any other model gets only ranking metrics.
    """
    k, metrics = held_out.measuring.k, _errors(model, held_out, scorer)
    if not metrics or (k and model.world.all_sum(len(held_out.hits))):
        metrics |= held_out.ranking(_lister(model, held_out, scorer), k or DEFAULT_K)
    return metrics


def assess(model: TrainedModel, test: HeldOut, scorer: Scorer, given: bool) -> dict[str, Any]:
    """Test a model. Returns the summary's `metrics`, `baseline`, `baselines` and `test`.

    `given`: the caller supplied `test`, so it may overlap training. A rating model is ranked too,
    because small errors say nothing of its lists.
    """
    test, counts = _drop_trained(test, given)
    metrics, k, share = _errors(model, test, scorer), test.measuring.k or DEFAULT_K, 1.0
    baseline = test.errors(biases_alone(model)) if metrics else {}
    assessment: dict[str, Any] = {"metrics": metrics, "baseline": baseline, "test": counts}
    if test.edges.times is not None and (ends := model.world.extremes(test.edges.times)):
        assessment["test_times"] = list(ends)
    if metrics and not model.world.all_sum(len(test.hits)):
        return assessment
    if metrics and not test.measuring.k:
        users = max(_LEAST_USERS, _UNASKED_SCORES // len(model.items.directory))
        share = min(1, users / len(test.graph.users.directory))
        counts |= {"ranked_share": share} if share < 1 else {}
    ranked, tally = test.tallied_ranking(_lister(model, test, scorer), k, share)
    metrics |= ranked

    liked = test.would_hit(model.seen.graph.edges)
    baselines = Baselines(model, scorer, test.wanted, test.measuring.keep_seen, liked, test.rules)
    listers = baselines.all(co_occurrence=bool(model.links) or "tuning" in model.summary)
    results = {name: test.tallied_ranking(lister, k, share) for name, lister in listers.items()}
    others = {name: theirs for name, (theirs, _) in results.items()}
    strongest = max(others, key=lambda name: others[name][f"ndcg@{k}"])
    _warn_if_beaten(model, f"ndcg@{k}", metrics, strongest, others[strongest])
    leads = zip(PER_USER, tally.less(results[strongest][1]).estimates(), strict=True)
    assessment["lead"] = {"over": strongest, **{f"{name}@{k}": list(e) for name, e in leads}}
    baseline |= others.pop("popularity")
    return assessment | ({"baselines": others} if others else {})


def evaluate(
    model: TrainedModel, test: HeldOut, scorer: Scorer, rules: Rules | None
) -> dict[str, Any]:
    """`assess` on the user's own edges, under any rules, and what the `lists` are like."""
    test, ranker = replace(test, rules=rules), model.family.ranker
    lister = _lister(model, test, scorer)
    lists = variety(lister, ranker.users, ranker.items, test.measuring.k or DEFAULT_K)
    return assess(model, test, scorer, given=True) | {"lists": lists}


def _errors(model: TrainedModel, held_out: HeldOut, scorer: Scorer) -> dict[str, float]:
    """Nothing for a model that only ranks, or if `k` asks to rank edges without values."""
    predictor = model.family.predictor
    if not predictor.predicts_ratings or (held_out.measuring.k and held_out.edges.values is None):
        return {}
    return held_out.errors(partial(predictor.predict, scorer=scorer))


def _lister(model: TrainedModel, held_out: HeldOut, scorer: Scorer) -> Lister:
    return lists_of(model, scorer, held_out.wanted, held_out.measuring.keep_seen, held_out.rules)


def _drop_trained(test: HeldOut, given: bool) -> tuple[HeldOut, dict[str, Any]]:
    """Leave out the edges that were trained on, and count those, the repeats and the cold ones."""
    world, counts = test.graph.group, test.cold_counts()
    may_repeat = given or test.edges.times is not None
    counts["repeats"] = repeats = (
        world.all_sum(test.are_seen(test.edges).sum()) if may_repeat else 0
    )
    if given and repeats and not test.measuring.include_trained:
        trained = test.trained_on()
        counts["trained"] = count = world.all_sum(trained.sum())
        targets = True if test.edges.targets is None else test.edges.targets
        require(
            world.all_sum((targets & ~trained).sum()),
            "The model was trained on all of these edges, so they cannot test it. Give later or "
            "other rows, or pass include_trained=true to score them all the same.",
        )
        if count:
            notify(world, f"Left out {count:,} test edges that the model was trained on.")
        test, repeats = test.without(trained), repeats - count
    if repeats and not test.measuring.keep_seen:
        said = f"{repeats:,} test edges repeat a training edge, so lists cannot hit them."
        notify(world, f"{said} They are left out, unless keep_seen=true.")
    if counts["cold_edges"] > counts["edges"] / 2:
        said = "Most test edges have an unknown id. Check data.user and data.item."
        notify(world, said, warning=True)
    return test, counts


def _warn_if_beaten(
    model: TrainedModel,
    name: str,
    metrics: dict[str, float],
    strongest: str,
    theirs: dict[str, float],
) -> None:
    if theirs[name] <= metrics[name]:
        return
    remedy = "For better lists, try `grabi tune`."
    if "tuning" in model.summary:
        remedy = "A longer search may help."
    if model.family.ranker.predicts_ratings:
        remedy = "It fits ratings, not what users pick. For lists, add ranker=ials."
    notify(
        model.world,
        f"{TITLES[strongest]} make better lists than this model: {name} is "
        f"{theirs[name]:.4f} against {metrics[name]:.4f}. {remedy}",
        warning=True,
    )
