"""Test hosts on one Linux machine: network namespaces on a bridge, with shaped links."""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path
from typing import Any, Self


def _run(line: str) -> str:
    return subprocess.run(line.split(), check=True, capture_output=True, text=True).stdout


class Cluster(contextlib.ExitStack):
    """With `disks`, host i has the folder `disks/host-i`, and no other's, mounted at `disks`."""

    def __init__(self, hosts: int, mbit: int | None = None, disks: Path | None = None) -> None:
        super().__init__()
        self.mbit, self.disks = mbit, disks and disks.absolute()
        self.switch = f"grabi-{uuid.uuid4().hex[:8]}"
        self.names = [f"{self.switch}-{host}" for host in range(hosts)]

    def __enter__(self) -> Self:
        before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        self.callback(signal.signal, signal.SIGTERM, before)  # so that a kill removes the hosts too
        try:
            self._namespace(self.switch)
            _run(f"ip -n {self.switch} link add name br0 up type bridge")
            for host in range(len(self.names)):
                self._connect(host)
        except BaseException:
            self.close()
            raise
        return self

    def address(self, host: int) -> str:
        return f"10.77.{host // 250}.{host % 250 + 1}"

    def start(self, host: int, line: list[str], **options: Any) -> subprocess.Popen:
        if self.disks:
            (own := self.disks / f"host-{host}").mkdir(parents=True, exist_ok=True)
            line = [
                "sh",
                "-c",
                'mount --bind "$1" "$2" && shift 2 && exec "$@"',
                "sh",
                str(own),
                str(self.disks),
                *line,
            ]
        settings = os.environ | {"TORCH_CPP_LOG_LEVEL": "ERROR"}
        return subprocess.Popen(
            ["ip", "netns", "exec", self.names[host], *line], env=settings, **options
        )

    def torchrun(
        self, *arguments: Any, restarts: int = 0, **options: Any
    ) -> list[subprocess.Popen]:
        """One rank on each host. `arguments` follow torchrun's own."""
        common = [
            f"--nnodes={len(self.names)}",
            "--nproc-per-node=1",
            f"--master-addr={self.address(0)}",
        ]
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            *common,
            f"--max-restarts={restarts}",
        ]
        return [
            self.start(host, [*launcher, f"--node-rank={host}", *map(str, arguments)], **options)
            for host in range(len(self.names))
        ]

    def sent_bytes(self) -> int:
        """What all hosts' interfaces have sent."""
        links = [json.loads(_run(f"ip -n {name} -j -s link show eth0"))[0] for name in self.names]
        return sum(link["stats64"]["tx"]["bytes"] for link in links)

    def cut_link(self, host: int) -> None:
        _run(f"ip -n {self.switch} link set port{host} nomaster")

    def _connect(self, host: int) -> None:
        name, port = self.names[host], f"port{host}"
        self._namespace(name)
        _run(f"ip -n {self.switch} link add {port} type veth peer name eth0 netns {name}")
        _run(f"ip -n {self.switch} link set {port} master br0 up")
        _run(f"ip -n {name} address add {self.address(host)}/16 dev eth0")
        for device in ("eth0", "lo"):
            _run(f"ip -n {name} link set {device} up")
        if self.mbit:
            burst = 256 if self.mbit > 100 else 128
            shape = f"root tbf rate {self.mbit}mbit burst {burst}kb latency 50ms"
            _run(f"tc -n {name} qdisc add dev eth0 {shape}")
            _run(f"tc -n {self.switch} qdisc add dev {port} {shape}")

    def _namespace(self, name: str) -> None:
        _run(f"ip netns add {name}")
        self.callback(self._remove, name)

    def _remove(self, name: str) -> None:
        """Only this cluster has started processes in it."""
        for process in _run(f"ip netns pids {name}").split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(process), signal.SIGKILL)
        _run(f"ip netns delete {name}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/cluster", description=__doc__)
    parser.add_argument("--hosts", type=int, default=2)
    parser.add_argument("--mbit", type=int, help="each link's speed")
    parser.add_argument("--disks", type=Path, help=Cluster.__doc__)
    parser.add_argument("job", nargs=argparse.REMAINDER, help="VERB key=value ...")
    options = parser.parse_args()
    try:
        with Cluster(options.hosts, options.mbit, options.disks) as cluster:
            hosts = cluster.torchrun("-m", "grabi", *options.job)
            failed = any([host.wait() for host in hosts])  # noqa: C419 (wait for all)
            print(f"The hosts sent {cluster.sent_bytes():,} bytes.", file=sys.stderr)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Test hosts need root and iproute2: {getattr(error, 'stderr', error)}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
