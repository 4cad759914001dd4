"""Run the service until it is told to stop."""

import contextlib
import os
import signal
import socket
import threading

import pyarrow as pa
import uvicorn

from grabi.base.errors import GrabiError, require
from grabi.base.notices import logger
from grabi.config.jobs import Serve
from grabi.service.app import app_for
from grabi.service.releases import Releases

TOKEN = "GRABI_TOKEN"
_POLL_SECONDS, _GRACE_SECONDS = 1, 30


def run(job: Serve) -> None:
    token = os.environ.get(TOKEN)
    require(token != "", f"{TOKEN} is empty. Give it a value, or unset it to serve without one.")
    releases, stopped = Releases(job), threading.Event()
    config = uvicorn.Config(
        app_for(releases, token),
        log_level="warning",
        access_log=False,  # its lines would hold users' ids
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    with _listening(job.host, job.port) as listener:
        threading.Thread(target=_watch, args=(releases, stopped), daemon=True).start()
        host = f"[{job.host}]" if ":" in job.host else job.host
        # uvicorn finishes the open requests, and then passes the signal on to this handler.
        signal.signal(signal.SIGTERM, lambda *_: stopped.set())
        logger.info("Serving on http://%s:%s", host, listener.getsockname()[1])
        uvicorn.Server(config).run([listener])
    stopped.set()


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise GrabiError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _watch(releases: Releases, stopped: threading.Event) -> None:
    while not stopped.wait(_POLL_SECONDS):
        with contextlib.suppress(OSError):  # a folder went while it was looked at
            releases.refresh()
        pa.default_memory_pool().release_unused()
