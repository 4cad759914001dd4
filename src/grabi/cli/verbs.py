"""What each verb does, on every rank."""

from grabi.cli.display import Display
from grabi.partition.comm import Group
from grabi.partition.dataset import read_log
from grabi.partition.files import Place
from grabi.partition.generators import write_graph
from grabi.partition.output import Output
from grabi.trainer import pipeline
from grabi.trainer.job import Job
from grabi.trainer.metrics import Evaluation
from grabi.trainer.model.model import Model
from grabi.trainer.results import ResultFile, predictions
from grabi.trainer.runtime import computing


def train(job: Job, world: Group, display: Display) -> None:
    display.summary(pipeline.train(job, world, display.epoch).summary, job.out)


def partition(job: Job, world: Group, display: Display) -> None:
    display.summary(pipeline.partition(job, world), job.out)


def compare(job: Job, world: Group, display: Display) -> None:
    display.layouts(pipeline.compare(job, world), job.out)


def generate(job: Job, world: Group, display: Display) -> None:
    assert job.out
    with (
        computing(job, world),
        Output(Place.of(job.out), job.overwrite, world).writing(replaces="part-*.parquet") as place,
    ):
        edges = write_graph(job.graph, job.seed, place, world)
    display.wrote(job.out, f"{edges:,} edges to ")


def evaluate(job: Job, world: Group, display: Display) -> None:
    assert job.model and job.data.path
    with computing(job, world), ResultFile(job.out, job.overwrite, world) as result:
        model = Model.read(Place.of(job.model), world)
        metrics = Evaluation(model, read_log(job.data.path, job.data, world).graph, job.k).metrics(
            model
        )
        if job.out:
            result.write_json({"metrics": metrics})
    display.summary({"metrics": metrics}, job.out)


def predict(job: Job, world: Group, display: Display) -> None:
    assert job.model and job.data.path
    with computing(job, world), ResultFile(job.out, job.overwrite, world) as result:
        model = Model.read(Place.of(job.model), world, seen=False)
        for table in predictions(model, job.data):
            result.write(table)
