"""Choose the network interface that a rank communicates on.

By default gloo takes the one that the host's name resolves to, which on stock Debian is the
loopback.
"""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Iterator
from typing import Any

import psutil

_SETTING = "GLOO_SOCKET_IFNAME"


def interface_to_master(store: Any, rank: int, size: int) -> str | None:
    """Return the interface that reaches MASTER_ADDR, or the one that the user has configured.

    All ranks must call it.
    """
    mine, master = _route(os.environ["MASTER_ADDR"])
    if rank == size - 1:
        store.set("master's address", master)
    if configured := os.environ.get(_SETTING):
        return configured
    if mine and ipaddress.ip_address(mine).is_loopback:  # on the master: ask how others reach it
        mine, _ = _route(store.get("master's address").decode())
    with contextlib.suppress(OSError):  # a sandbox may not list them, and gloo then chooses
        for name, addresses in psutil.net_if_addrs().items():
            if any(one.address == mine for one in addresses):
                return name
    return None


@contextlib.contextmanager
def using_interface(interface: str | None) -> Iterator[None]:
    """Make gloo use `interface` for the groups created in this block.

    gloo reads this setting only from the environment.
    """
    with contextlib.ExitStack() as stack:
        if interface and _SETTING not in os.environ:
            os.environ[_SETTING] = interface
            stack.callback(os.environ.pop, _SETTING)
        yield


def _route(host: str) -> tuple[str, str]:
    """Return the local and remote IP addresses of the route to `host`, or empty strings.

    Connecting a datagram socket sends no packets.
    """
    with contextlib.suppress(OSError):
        family, kind, _, _, address = min(socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return probe.getsockname()[0], probe.getpeername()[0]
    return "", ""
