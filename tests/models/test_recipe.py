"""A model keeps its whole recipe, and all that starts from it goes by that."""

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from support import colours, command, items_of, rated_colours, scores

DAY = 86_400
RANDOM = np.random.default_rng(0)
LOG = colours().assign(
    time=10**9 + DAY * RANDOM.integers(0, 90, 720), event=RANDOM.choice(["vu", "acheté"], 720)
)
COLOURS = pd.DataFrame({"item": range(60), "colour": np.tile(["red", "green", "blue"], 20)})
KEYS = {"half_life": "11d", "weights": {"vu": 1, "acheté": 5}}
SMALL = grabi.IALS(dim=5, epochs=3, alpha=3, reg=1)


def test_init_inherits_the_weights_and_the_features(tmp_path):
    COLOURS.to_csv(features := tmp_path / "items.csv", index=False)
    grabi.fit(LOG, SMALL, item_features=features, out=tmp_path / "model", **KEYS)
    inherited = grabi.fit(LOG, init=tmp_path / "model")
    given = grabi.fit(LOG, init=tmp_path / "model", item_features=features, **KEYS)
    assert (scores(inherited) == scores(given)).all()
    without = grabi.fit(LOG, init=tmp_path / "model", half_life="none")
    assert np.abs(scores(without) - scores(given)).max() > 0.1
    with pytest.raises(GrabiError, match=r"data\.time"):
        grabi.fit(LOG.drop(columns="time"), init=tmp_path / "model")


def test_init_asks_for_a_frame_that_it_could_not_keep():
    earlier = grabi.fit(LOG, SMALL, item_features=COLOURS)
    with pytest.raises(GrabiError, match=r"Give it again in data\.item_features"):
        grabi.fit(LOG, init=earlier)
    assert grabi.fit(LOG, init=earlier, item_features=COLOURS).add_items(COLOURS)
    with pytest.raises(GrabiError, match="without features"):
        grabi.fit(LOG, init=earlier, item_features="none").add_items(COLOURS)


def test_the_models_keep_seen_holds_unless_a_call_gives_its_own(tmp_path):
    model = grabi.fit(LOG, SMALL, keep_seen=True, out=tmp_path)
    assert model.recommend() == model.recommend(keep_seen=True) != model.recommend(keep_seen=False)
    for keys, count in ([], 60), (["keep_seen=false"], 48):
        found = command("recommend", f"model={tmp_path}", "users=1", "k=60", *keys, check=True)
        assert len(found.stdout.splitlines()) == 1 + count


def test_an_unknown_user_gets_what_is_popular_by_the_same_decay():
    weights = np.exp2((LOG.time - LOG.time.max()) / DAY / 11) * LOG.event.map(KEYS["weights"])
    expected = weights.groupby(LOG["item"]).sum().nlargest(10)
    found = grabi.fit(LOG, SMALL, **KEYS).recommend("stranger")
    assert items_of(found) == expected.index.tolist()
    np.testing.assert_allclose(found["score"], expected / expected.max(), rtol=1e-5)


def test_a_later_file_gives_the_figures_of_the_split():
    log, moment = pd.concat([LOG, LOG.assign(time=LOG.time + 9 * DAY)[::3]]), 10**9 + 70 * DAY
    model = grabi.fit(log, SMALL, split_at=moment, **KEYS)
    later = model.evaluate(log[log.time > moment])
    assert later["metrics"] == model.summary["metrics"]
    assert later["test"]["repeats"] == model.summary["test"]["repeats"] > 0


@pytest.mark.parametrize(
    "keys",
    [["data.weights={vu:1,acheté:5}"], ["data.weights=vu:1", "data.weights=acheté:5"]],
    ids=["quoted", "expanded"],
)
def test_weights_on_the_command_line_may_have_any_letters_and_no_quotes(tmp_path, keys):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    command(
        "train",
        "data.path=log.csv",
        *keys,
        "data.target=[acheté]",
        "algo.dim=5",
        "out=m",
        cwd=tmp_path,
        check=True,
    )
    expected = grabi.fit(LOG, weights=KEYS["weights"], target="acheté", dim=5)
    assert grabi.load(tmp_path / "m").recommend() == expected.recommend()


def test_a_users_features_are_a_term_of_their_own():
    log, tastes = rated_colours(), COLOURS.rename(columns={"item": "user"})
    model = grabi.fit(log, grabi.ALS(dim=5, epochs=150, cg_steps=10), user_features=tastes)
    found = model.recommend(4, k=1, because=50).to_pandas()
    total = log.rating.mean() + found.bias[0] + found.prior[0] + found.amount.sum()
    assert total == pytest.approx(found.score[0], abs=2e-3) and abs(found.prior[0]) > 0.05

    own = log[(log.user == 4) & (log.rating == 5)]["item"].iloc[0]
    for again in (model.recommend(4, add=[own]), model.recommend(4, history=log[log.user == 4])):
        np.testing.assert_allclose(again["score"], model.recommend(4)["score"], atol=2e-3)


@pytest.mark.parametrize("algo", [SMALL, grabi.Softmax(dim=5, epochs=5)], ids=["ials", "softmax"])
def test_items_without_edges_do_not_count_as_rejected(algo):
    model = grabi.fit(LOG, algo, item_features=COLOURS)
    larger = model.add_items(pd.DataFrame({"item": range(100, 300), "colour": "red"}))
    before, after = (m.recommend(history=[0, 3, 6, 1], allow=range(60)) for m in (model, larger))
    assert items_of(before) == items_of(after)
    np.testing.assert_allclose(before["score"], after["score"], atol=1e-5)
