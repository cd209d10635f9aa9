"""Where the live page listens."""

from typing import NamedTuple

DEFAULT_PORT = 8050
TOKEN_HEADER = "X-Coldloop-Token"


class PageAddress(NamedTuple):
    """If the port is busy, a free one is taken."""

    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
