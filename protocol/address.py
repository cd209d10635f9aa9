"""Addresses as users type them."""

import ipaddress
import re
import socket
from typing import NamedTuple

from coldloop._base.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_FORM = re.compile(r"(?:tcp://)?(\[[0-9a-f:.]+\]|[a-z0-9_.-]+|\*):([0-9]{1,5}|\*)", re.IGNORECASE)


class Address(NamedTuple):
    """A TCP endpoint. Port 0 lets the system choose."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port or '*'}"

    @property
    def is_loopback(self) -> bool:
        """Whether only this host can reach it."""
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False

    @property
    def is_ipv6(self) -> bool:
        """Whether the host is written as an IPv6 number."""
        return self.host.startswith("[")

    def resolved(self) -> "Address":
        """Return it with a number for its host, which is IPv6 only if the name has no other. May raise `OSError`."""
        if self.is_ipv6:
            return self
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise OSError("that is not a host name") from None
        family, *_, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return self._replace(host=str(where[0]) if family == socket.AF_INET else f"[{where[0]}]")


def parse_address(text: str, *, to_bind: bool = False) -> Address:
    """Read ``tcp://HOST:PORT``. Only an address to bind may have ``*`` for either part."""
    match = _FORM.fullmatch(text.strip())
    port = int(match[2].replace("*", "0")) if match else -1
    if not match or port > 65535 or (not to_bind and (port == 0 or match[1] == "*")):
        raise InputError(f"{text!r} is not an address. Write tcp://HOST:PORT, such as {DEFAULT_ADDRESS}.")
    host = {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(match[1].lower(), match[1])
    return Address(host, port)
