"""Jobs on hosts that share no disk, and on an object store."""

import contextlib
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from pyarrow import fs

import forked
import grabi
from hosts import Cluster
from support import ratings, rms, scores, stopped_on_rank, wait_until, write_shards

pytestmark = pytest.mark.slow
EDGES = ratings(300, 80)
SMALL = grabi.ALS(dim=5, epochs=4)
needs_root = pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("tc"), reason="test hosts need root and iproute2"
)


def run(cluster, *job):
    """Run a job under torchrun, forked into the namespaces of an idle shell on each host."""
    hosts, commands = len(cluster.names), []
    options = f"--nnodes={hosts}", "--nproc-per-node=1", f"--master-addr={cluster.address(0)}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as shells:
        for host in range(hosts):
            shell = shells.enter_context(cluster.start(host, ["sh", "-c", "echo; read _"], **pipes))
            shell.stdout.readline()  # its disk is mounted
            launcher = [*options, f"--node-rank={host}"]
            commands.append(forked.Command(job, torchrun=launcher, beside=shell.pid))
        done = [command.wait() for command in commands]
    return [host.returncode for host in done], "".join(host.stderr for host in done)


def deal(frame, disks, hosts):
    for host, rows in enumerate(np.array_split(np.arange(len(frame)), hosts)):
        (disks / f"host-{host}").mkdir()
        frame.iloc[rows].to_csv(disks / f"host-{host}" / "log.csv", index=False)


@needs_root
def test_two_hosts_resume_and_recommend_through_rank_0(tmp_path, on_ranks):
    deal(EDGES.to_pandas(), tmp_path, 2)
    on_ranks(3, stopped_on_rank, 2, EDGES, {"algo": SMALL, "out": tmp_path / "host-0" / "model"})
    (tmp_path / "host-1" / "test.csv").write_text("user,item,rating\n1,1,3\n")
    job = (
        "train",
        f"data.path={tmp_path}/log.csv",
        f"data.test_path={tmp_path}/test.csv",
        "algo=als",
        "algo.dim=5",
        "algo.epochs=4",
    )
    with Cluster(2, disks=tmp_path) as cluster:
        codes, said = run(cluster, *job, f"out={tmp_path}/other")
        assert all(codes) and said.count("pass data.local=true") == 2
        codes, said = run(
            cluster,
            *job,
            "data.local=true",
            "checkpoint.epochs=1",
            "partition=affinity",
            f"out={tmp_path}/model",
        )
        assert codes == [0, 0], said
        codes, said = run(
            cluster, "recommend", f"model={tmp_path}/model", f"out={tmp_path}/recs.parquet"
        )
        assert codes == [0, 0], said

    model = grabi.load(tmp_path / "host-0" / "model")
    assert (model.summary["resumed_from_epoch"], model.summary["test"]["edges"]) == (2, 1)
    assert rms(scores(model) - scores(grabi.fit(EDGES, SMALL))) < 1e-3
    written = pd.read_parquet(tmp_path / "host-0" / "recs.parquet").sort_values(
        ["user", "rank"], ignore_index=True
    )
    assert written.equals(model.recommend().to_pandas())
    assert sorted(path.name for path in (tmp_path / "host-1").iterdir()) == ["log.csv", "test.csv"]


@needs_root
def test_four_hosts_with_a_quarter_of_movielens_each(tmp_path, data):
    train, test = (pd.read_csv(data / "ml-1m" / f"{part}.csv.gz") for part in ("train", "test"))
    deal(train, tmp_path, 4)
    with Cluster(4, mbit=1000, disks=tmp_path) as cluster:
        codes, said = run(
            cluster,
            "train",
            f"data.path={tmp_path}/log.csv",
            "data.local=true",
            "data.holdout=0",
            f"out={tmp_path}/model",
        )
    assert codes == [0] * 4, said
    one, four = (
        model.predict(test.user, test["item"])
        for model in (grabi.fit(train), grabi.load(tmp_path / "host-0" / "model"))
    )
    assert rms(one - four) < 1e-3


@needs_root
def test_a_cut_link_ends_the_job_on_both_sides(tmp_path):
    keys = (
        "algo=als",
        "algo.dim=5",
        "algo.epochs=1000000",
        "checkpoint.epochs=20",
        "timeout=12",
        f"out={tmp_path}/out",
    )
    with Cluster(2) as cluster:
        hosts = cluster.torchrun("-m", "grabi", "train", *keys, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: [*tmp_path.glob("out/checkpoints/*/manifest.json")])
        cluster.cut_link(1)
        said = [next(line for line in host.stderr if line.startswith("grabi:")) for host in hosts]
        assert hosts[0].wait(timeout=60) != 0
    assert "Rank 1 died, froze or lost its link" in said[0]
    assert "Rank 1 cannot reach rank 0" in said[1]


def test_data_shards_checkpoints_and_model_in_s3(bucket, on_ranks, fit, data):
    uri, system = bucket.uri, bucket.system
    with system.open_output_stream("bucket/logs/train.csv.gz", compression=None) as stream:
        stream.write((data / "ml-1m" / "train.csv.gz").read_bytes())
    on_ranks(2, write_shards, {"path": uri("logs/*.gz"), "holdout": 0, "out": uri("shards")})
    keys = {"algo": grabi.ALS(), "shards": uri("shards"), "holdout": None, "out": uri("model")}
    on_ranks(2, stopped_on_rank, 3, None, keys)
    fit(ranks=2, **keys)

    model, test = grabi.load(uri("model")), pd.read_csv(data / "ml-1m" / "test.csv.gz")
    assert model.summary["resumed_from_epoch"] == 3
    alone = grabi.fit(data / "ml-1m" / "train.csv.gz")
    assert (
        rms(model.predict(test.user, test["item"]) - alone.predict(test.user, test["item"])) < 1e-3
    )
    names = {info.base_name for info in system.get_file_info(fs.FileSelector("bucket/model"))}
    assert names == {"manifest.json", "summary.json", "report.html", "users", "items", "seen"}
    with pytest.raises(grabi.GrabiError, match=r"^No file matches s3://bucket/absent\.$"):
        grabi.fit(uri("absent"))
