"""Which network interface a rank talks on.

gloo would take the one that the host's name resolves to, which on stock Debian is the loopback.
"""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Iterator
from typing import Any

import psutil

_SETTING = "GLOO_SOCKET_IFNAME"


def towards_master(store: Any, rank: int, size: int) -> str | None:
    """The interface that reaches the master, unless the user has named one. All ranks call it."""
    mine, master = _route(os.environ["MASTER_ADDR"])
    if rank == size - 1:
        store.set("master's address", master)
    if named := os.environ.get(_SETTING):
        return named
    if mine and ipaddress.ip_address(mine).is_loopback:  # the master, which others know better
        mine, _ = _route(store.get("master's address").decode())
    with contextlib.suppress(OSError):  # a sandbox may not list them, and gloo then chooses
        for name, addresses in psutil.net_if_addrs().items():
            if any(one.address == mine for one in addresses):
                return name
    return None


@contextlib.contextmanager
def talking_on(interface: str | None) -> Iterator[None]:
    """For the groups that are made meanwhile. gloo hears this only from the environment."""
    with contextlib.ExitStack() as stack:
        if interface and _SETTING not in os.environ:
            os.environ[_SETTING] = interface
            stack.callback(os.environ.pop, _SETTING)
        yield


def _route(host: str) -> tuple[str, str]:
    """This end's address and the other's, or blanks. Connecting a datagram socket sends nothing."""
    with contextlib.suppress(OSError):
        family, kind, _, _, address = min(socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return probe.getsockname()[0], probe.getpeername()[0]
    return "", ""
