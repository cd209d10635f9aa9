"""Two network namespaces joined by a virtual cable: two hosts on one machine."""

import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from coldloop._base.errors import InputError

CABLE = "cable"


class Host(NamedTuple):
    """A namespace, and its address on the cable."""

    name: str
    address: str

    @property
    def prefix(self) -> tuple[str, ...]:
        """What to put before a command to run it there."""
        return ("ip", "netns", "exec", self.name)


def _ip(*arguments: str) -> None:
    if shutil.which("ip") is None:
        raise InputError("Network namespaces need the ip command. Install iproute2.")
    result = subprocess.run(["ip", *arguments], capture_output=True, text=True)
    if result.returncode:
        raise InputError(f"Cannot set up network namespaces: {result.stderr.strip()}. Run this as root.")


@contextmanager
def two_hosts() -> Iterator[tuple[Host, Host]]:
    """Yield two hosts that reach each other and nothing else. Raise `InputError` if that is not permitted."""
    stem = f"coldloop-{secrets.token_hex(4)}"
    # Addresses reserved for benchmarks (RFC 2544).
    first, second = Host(f"{stem}-a", "198.18.0.1"), Host(f"{stem}-b", "198.18.0.2")
    with ExitStack() as undo:
        for host in (first, second):
            _ip("netns", "add", host.name)
            undo.callback(_ip, "netns", "delete", host.name)
        _ip("-n", first.name, "link", "add", CABLE, "type", "veth", "peer", "name", CABLE, "netns", second.name)
        for host in (first, second):
            _ip("-n", host.name, "address", "add", f"{host.address}/30", "dev", CABLE)
            _ip("-n", host.name, "link", "set", CABLE, "up")
            _ip("-n", host.name, "link", "set", "lo", "up")
        yield first, second
