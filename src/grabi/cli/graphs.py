"""The verbs that cut or generate a graph, on every rank."""

from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Compare, Generate, Partition
from grabi.data.generators import GENERATED_RESULT, write_graph
from grabi.launch.destination import output_of, protect_from_demo
from grabi.launch.world import working
from grabi.trainer.run import shards


def partition(job: Partition, world: Group, display: Display) -> None:
    protect_from_demo(job, world)
    display.summary(shards.partition(job, world), job.out)


def compare(job: Compare, world: Group, display: Display) -> None:
    display.layouts(shards.compare(job, world), job.out)


def generate(job: Generate, world: Group, display: Display) -> None:
    output = output_of(job, GENERATED_RESULT, world)
    with working(job, world), output, output.staging() as stage:
        edges = write_graph(job.graph, job.seed, stage, world)
    display.wrote(job.out, f"{edges:,} edges to ")
