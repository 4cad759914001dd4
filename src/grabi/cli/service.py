"""The verb `serve`."""

from importlib.util import find_spec

from grabi.base.errors import require
from grabi.cli.display import Display
from grabi.comm import Group
from grabi.config.jobs import Serve


def serve(job: Serve, world: Group, display: Display) -> None:
    require(world.size == 1, "`grabi serve` runs in one process. Start it without torchrun.")
    require(
        all(map(find_spec, ("fastapi", "uvicorn", "prometheus_client"))),
        "`grabi serve` needs more packages. Install grabi with the extra `[serve]`.",
    )
    from grabi.service.server import run

    run(job)
