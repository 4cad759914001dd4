"""What kinds of event and features add, on public logs. See docs/benchmarks.md."""

import argparse
import logging

import numpy as np
import pandas as pd
from graphs import data_file

import grabi


def articles() -> None:
    train, test, cold, tags = (
        data_file(f"citeulike/{name}.csv.gz") for name in ("train", "test", "cold", "tags")
    )
    algo = grabi.Softmax(dim=256)
    for k in (20, 100):
        model = grabi.fit(train, algo, test=cold, item_features=tags, k=k)
        _show("cold", {name: model.summary["cold"][name] for name in ("metrics", "tfidf")}, k)
    models = {"with tags": model, "without": grabi.fit(train, algo)}
    _show("test", {name: one.evaluate(test)["metrics"] for name, one in models.items()})


def films() -> None:
    """A tenth of the users and a tenth of the items are held out whole."""
    ratings = pd.concat(pd.read_csv(data_file(f"ml-1m/{n}.csv.gz")) for n in ("train", "test"))
    users, items = (pd.read_csv(data_file(f"ml-1m/{side}.csv")) for side in ("users", "items"))
    random = np.random.default_rng(0)
    new_user, new_item = (
        ratings[side].isin(random.choice(ids, len(ids) // 10, replace=False))
        for side, ids in ((side, ratings[side].unique()) for side in ("user", "item"))
    )
    train = ratings[~new_user & ~new_item]
    tests = {"users": ratings[new_user & ~new_item], "items": ratings[new_item & ~new_user]}
    model = grabi.fit(train, "als", user_features=users, item_features=items)
    for side, peer in _cmfrec_errors(train, tests, users, items).items():
        found = model.evaluate(tests[side])
        ours, biases = found["metrics"]["rmse"], found["baseline"]["rmse"]
        print(f"| new {side}, RMSE | grabi {ours:.4f} | biases {biases:.4f} | cmfrec {peer:.4f} |")


def _cmfrec_errors(
    train: pd.DataFrame, tests: dict[str, pd.DataFrame], users: pd.DataFrame, items: pd.DataFrame
) -> dict[str, float]:
    """Its best on each set of test edges, of nine settings."""
    from cmfrec import CMF

    years = ((items.year - items.year.mean()) / items.year.std()).rename("year")
    item_table = pd.concat([items["item"].rename("ItemId"), years], axis=1)
    item_table = item_table.join(items.genres.str.get_dummies()).astype({"year": float})
    user_table = pd.get_dummies(users.set_index("user").astype(str), dtype=float)
    user_table = user_table.rename_axis("UserId").reset_index()
    named = train.set_axis(["UserId", "ItemId", "Rating"], axis=1)
    errors: dict[str, list[float]] = {side: [] for side in tests}
    for penalty in (10, 30, 100):
        for weight in (1, 10, 100):
            peer = CMF(k=32, lambda_=penalty, w_user=weight, w_item=weight, verbose=False)
            peer.fit(named, U=user_table, I=item_table)
            for side, test in tests.items():
                predicted = peer.predict(test.user, test["item"]).clip(1, 5)
                errors[side].append(float(np.sqrt(np.mean((predicted - test.rating) ** 2))))
    return {side: min(some) for side, some in errors.items()}


def events() -> None:
    """Purchases after each of seven moments, by users who were known by then."""
    log = pd.read_csv(data_file("events/events.csv.gz"))
    moments = []
    for moment in log.time.quantile(np.arange(3, 10) / 10):
        known, found = log[log.user.isin(log.user[log.time <= moment])], {}
        for algo in ("auto", "ials", "softmax"):
            for suffix, weights in (("", None), (", weighted", {"view": 1, "cart": 3, "buy": 10})):
                model = grabi.fit(known, algo, split_at=moment, target="buy", weights=weights)
                found[algo + suffix] = model.summary["metrics"]
        moments.append(pd.DataFrame(found | _baselines(model)))
    means = sum(moments) / len(moments)
    for name, metrics in means.items():
        print(f"| {name} | {metrics['recall@20']:.4f} | {metrics['ndcg@20']:.4f} |")


def _baselines(model: grabi.Model) -> dict[str, dict]:
    return {"popularity": model.summary["baseline"], **model.summary["baselines"]}


def _show(task: str, found: dict[str, dict], k: int = 20) -> None:
    cells = [f"{name} {metrics[f'recall@{k}']:.4f}" for name, metrics in found.items()]
    print(f"| {task}, recall@{k} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (articles, films, events)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    options = parser.parse_args()
    logging.getLogger("grabi").setLevel(logging.ERROR)
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
