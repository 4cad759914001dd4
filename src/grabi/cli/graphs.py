"""The verbs that cut or generate a graph, on every rank."""

from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Compare, Generate, Partition
from grabi.data.generators import generated_parts, write_graph
from grabi.launch.world import working
from grabi.storage.files import Location
from grabi.storage.output import Output
from grabi.trainer.run import shards


def partition(job: Partition, world: Group, display: Display) -> None:
    display.summary(shards.partition(job, world), job.out)


def compare(job: Compare, world: Group, display: Display) -> None:
    display.layouts(shards.compare(job, world), job.out)


def generate(job: Generate, world: Group, display: Display) -> None:
    assert job.out
    with working(job, world), Output(Location.of(job.out), job.overwrite, world) as output:
        with world.sharing_errors():
            earlier = generated_parts(output.location) if world.rank == 0 else []
        with output.staging(earlier) as stage:
            edges = write_graph(job.graph, job.seed, stage, world)
    display.wrote(job.out, f"{edges:,} edges to ")
