"""`grabi serve`."""

import functools
import http.client
import json
import re
import shutil
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from fastapi.testclient import TestClient

import grabi
from grabi.config.jobs import Serve
from grabi.service.app import app_for
from grabi.service.releases import Releases
from support import colours, items_of, wait_until


@functools.cache
def trained(seed):
    return grabi.fit(colours(seed=seed), dim=5, links=True, keep_seen=bool(seed))


def service(folder, token=None, **keys):
    releases = Releases(Serve(models=str(folder), **keys))
    return releases, TestClient(app_for(releases, token))


def listed(response):
    assert response.status_code == 200, response.text
    return [one["item"] for one in response.json()["items"]]


def damage(folder):
    """Keep the size, so that only reading the part shows it."""
    part = next((folder / "seen").iterdir())
    content = part.read_bytes()
    part.write_bytes(content[:60] + bytes(40) + content[100:])


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    trained(0).save(folder := tmp_path_factory.mktemp("service") / "shop")
    return service(folder)[1]


def test_it_answers_as_the_model_does(client):
    model, answer = trained(0), client.get("/recommend?user=7&k=2").json()
    rows = model.recommend(7, 2).select(["item", "score"]).to_pylist()
    assert answer == {"items": rows, "model": "shop"}
    assert listed(client.get("/recommend?user=nobody")) == items_of(model.recommend("nobody"))
    assert listed(client.get("/similar?item=3")) == model.similar(3)["similar"].to_pylist()
    for body in ({"history": [3, "6"], "deny": [9]}, {"user": 7, "add": [2]}, {"history": []}):
        keys = {"users" if name == "user" else name: value for name, value in body.items()}
        assert listed(client.post("/recommend", json=body)) == items_of(model.recommend(**keys))
    assert 'grabi_requests_total{route="/similar",status="200"} 1' in client.get("/metrics").text
    assert "/similar" in client.get("/openapi.json").json()["paths"]


@pytest.mark.parametrize(
    ("request_", "status", "cause"),
    [
        ("/recommend", 422, "user"),
        ("/recommend?user=1&k=1001", 422, "k: Input should be less than or equal to 1000"),
        ("/similar?item=nothing", 404, "does not know"),
        ("{}", 400, "Give user or history"),
        ('{"history": [1], "add": [2]}', 400, "add needs users"),
        ('{"user": 1, "deny": "5"}', 422, "deny"),
        ('{"user": 1, "denny": [5]}', 422, "denny"),
        ('{"user": "\\ud800"}', 422, "user"),
        ('{"user": NaN}', 422, "user"),
        ("{", 422, "JSON"),
        pytest.param(json.dumps({"history": [1] * 10_001}), 422, "at most 10000", id="long list"),
        pytest.param(" " * (1 << 20) + "{}", 413, "at most 1,048,576 bytes", id="long body"),
    ],
)
def test_a_bad_request_is_told_its_cause(client, request_, status, cause):
    if request_.startswith("/"):
        response = client.get(request_)
    else:
        headers = {"content-type": "application/json"}
        response = client.post("/recommend", content=request_, headers=headers)
    assert response.status_code == status and cause in response.json()["detail"]


def test_it_takes_up_newer_models_and_starts_on_the_last_good_one(tmp_path):
    trained(0).save(tmp_path / "v9")
    releases, client = service(tmp_path)
    trained(1).save(tmp_path / "v10")
    damage(shutil.copytree(tmp_path / "v9", tmp_path / "v11"))
    for _ in range(2):
        releases.refresh()
    for one in (client, service(tmp_path)[1]):
        assert listed(one.get("/recommend?user=7")) == items_of(trained(1).recommend(7))
    assert releases.failures == 1

    trained(0).save(tmp_path / "v11", overwrite=True)
    releases.refresh()
    assert client.get("/health").json()["model"] == "v11"
    shutil.rmtree(tmp_path / "v11")
    releases.refresh()
    assert client.get("/health").json()["model"] == "v10"


def test_rules_and_titles_are_reloaded_and_a_bad_file_changes_nothing(tmp_path):
    trained(0).save(tmp_path / "m")
    rules, stock, titles = (tmp_path / name for name in ("rules.yaml", "stock.csv", "titles.csv"))
    rules.write_text("items: stock.csv\nwhere:\n  - [stock, '>', 0]\n")
    stock.write_text("item,stock\n1,0\n2,5\n")
    titles.write_text("item,title\n1,<b>One\n2,Two\n")
    releases, client = service(tmp_path / "m", rules=str(rules), titles=str(titles))

    def shown():
        releases.refresh()
        return [one["title"] for one in client.get("/recommend?user=0").json()["items"]]

    assert shown() == ["Two"]
    stock.write_text("item,stock\n1,10\n2,0\n")
    assert shown() == ["<b>One"]
    titles.write_text("item,title\n1,First\n")
    stock.write_text("item,left\n1,0\n")
    assert shown() == ["First"] and releases.failures == 1


def test_a_token_guards_all_but_the_health_check(tmp_path):
    trained(0).save(tmp_path)
    client = service(tmp_path, token="sesame")[1]
    for path in ("/recommend?user=1", "/metrics", "/openapi.json"):
        assert client.get(path).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer sesam"}).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer sesame"}).status_code == 200
    assert client.get("/health").status_code == 200


@pytest.mark.slow
def test_the_command_serves_on_loopback_without_torch_and_finishes_on_sigterm(tmp_path):
    trained(0).save(tmp_path)
    line = [sys.executable, "-m", "grabi", "serve", f"models={tmp_path}", "port=0"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as server:
        try:
            said = next(text for text in server.stderr if "Serving" in text)
            port = int(re.fullmatch(r"Serving on http://127.0.0.1:(\d+)\n", said)[1])
            connection, body = http.client.HTTPConnection("127.0.0.1", port), b'{"user": 7}'
            connection.putrequest("POST", "/recommend")
            headers = {"Content-Type": "application/json", "Content-Length": len(body)}
            for header in (headers | {"Expect": "100-continue"}).items():
                connection.putheader(*header)
            connection.endheaders()
            assert b"100 Continue" in connection.sock.recv(99)  # so the request is under way
            assert not any(
                "libtorch" in one.path for one in psutil.Process(server.pid).memory_maps()
            )
            server.send_signal(signal.SIGTERM)
            wait_until(lambda: not accepts(port))
            connection.send(body)
            answer = json.load(connection.getresponse())
            assert [one["item"] for one in answer["items"]] == items_of(trained(0).recommend(7))
            assert server.wait(60) == 0
        finally:
            server.kill()


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
