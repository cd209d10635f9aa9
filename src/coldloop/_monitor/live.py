"""Serves the live page. Pages ask for what they lack, so one that stalls holds nothing up."""

import asyncio
import logging
import os
import re
import secrets
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError
from pydantic_core import to_json

from coldloop._monitor.live_view import LiveView
from coldloop._monitor.page_address import TOKEN_HEADER, PageAddress
from coldloop._pages.charts import COLOURS
from coldloop._pages.page import fill, plotly_path
from coldloop._results.folder import LIVE_ADDRESS
from coldloop.protocol.messages import Change, Changed

_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_MAX_REQUEST_BYTES = 16_384
#: How long to go on serving after the verdict, for the pages that are open.
_SHUTDOWN_S = 1.5
ApplyChange = Callable[[Change], Awaitable[Changed | None]]


def _json(data: object, status: int = 200) -> web.Response:
    body = to_json(data, inf_nan_mode="null")
    return web.Response(
        body=body, status=status, content_type="application/json", headers={"Cache-Control": "no-store"}
    )


class _Routes:
    def __init__(self, view: LiveView, apply: ApplyChange, is_private: bool) -> None:
        self._view, self._apply, self._is_private = view, apply, is_private
        self.token = secrets.token_urlsafe(16)
        self.polled_s = -_SHUTDOWN_S

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get(TOKEN_HEADER, "").encode(errors="replace")
        has_token, is_change = secrets.compare_digest(given, self.token.encode()), request.method == "POST"
        # A web site can point a name of its own at 127.0.0.1, and the browser would then let it read this page.
        if self._is_private and _host_name(request.host) not in _LOOPBACK_NAMES:
            return _json({"refusal": "Open this page as 127.0.0.1 or localhost."}, 403)
        if is_change and request.headers.get("Origin") != f"http://{request.host}":
            return _json({"refusal": "A change must come from this page's own origin."}, 403)
        if not has_token and (is_change or (not self._is_private and request.path.startswith("/api/"))):
            return _json({"refusal": "This needs the run's token. Use the whole address that the run printed."}, 403)
        return await handler(request)

    async def page(self, _request: web.Request) -> web.Response:
        html = fill("live.html", colours=COLOURS, token_header=TOKEN_HEADER)
        return web.Response(text=html, content_type="text/html", headers={"X-Frame-Options": "DENY"})

    async def script(self, _request: web.Request) -> web.FileResponse:
        return web.FileResponse(plotly_path())

    async def layout(self, _request: web.Request) -> web.Response:
        return _json(self._view.layout())

    async def state(self, request: web.Request) -> web.Response:
        tick = request.query.get("from", "0")
        if self._view.header is None or not (tick.isascii() and tick.isdigit() and len(tick) < 12):
            return _json({"refusal": "Ask with from=TICK, once the run has begun."}, 400)
        self.polled_s, panels = time.monotonic(), request.query.get("panels")
        chosen = None if panels is None else map(int, re.findall("[0-9]{1,9}", panels))
        return _json(self._view.state(int(tick), chosen))

    async def change(self, request: web.Request) -> web.Response:
        try:
            change = Change.model_validate_json(await request.read())
        except ValidationError:
            return _json({"refusal": 'Send {"values": {NAME: NUMBER, ...}}.'}, 400)
        if self._view.header is None or self._view.summary:
            return _json({"refusal": "No run is going on."}, 409)
        if (changed := await self._apply(change)) is None:
            return _json({"refusal": "The plant did not answer. The recording shows whether it took the change."}, 504)
        if changed.tick is not None:
            self._view.switches |= change.values
        return _json(changed.model_dump(), 400 if changed.tick is None else 200)


def _host_name(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None


@asynccontextmanager
async def serve_page(address: PageAddress, view: LiveView, apply: ApplyChange, folder: Path) -> AsyncIterator[str]:
    """Yield a sentence with the page's address, or with why there is none: a run goes on without its page."""
    routes = _Routes(view, apply, address.host in _LOOPBACK_NAMES)
    app = web.Application(middlewares=[routes.guard], client_max_size=_MAX_REQUEST_BYTES)
    app.router.add_get("/", routes.page)
    app.router.add_get("/plotly.js", routes.script)
    app.router.add_get("/api/layout", routes.layout)
    app.router.add_get("/api/state", routes.state)
    app.router.add_post("/api/change", routes.change)
    quiet = logging.getLogger("coldloop.page")
    quiet.disabled = True  # aiohttp would print a traceback for every malformed request.
    runner = web.AppRunner(app, access_log=None, logger=quiet, shutdown_timeout=0.1)
    await runner.setup()
    try:
        yield await _listen(runner, address, routes.token, folder / LIVE_ADDRESS)
        if time.monotonic() - routes.polled_s < _SHUTDOWN_S:
            await asyncio.sleep(_SHUTDOWN_S)
    finally:
        with suppress(OSError):
            (folder / LIVE_ADDRESS).unlink()
        await runner.cleanup()


def _admit_host_user(file: Path) -> None:
    """Let the owner of the folder of runs read a private file too, if the access list that it inherited names them.

    Under Compose that is the host's user. Mode 0600 masks out the whole list, and a wider one would admit the group.
    """
    name, entry, no_id = "system.posix_acl_access", struct.Struct("<HHI"), 2**32 - 1
    owner, user, group, mask, other = 1, 2, 4, 16, 32
    with suppress(OSError, AttributeError):  # There is no list, or this is not Linux.
        inherited, uid = os.getxattr(file, name), file.resolve().parent.parent.stat().st_uid
        if any((tag, who) == (user, uid) for tag, _, who in entry.iter_unpack(inherited[4:])):
            entries = (owner, 6, no_id), (user, 4, uid), (group, 0, no_id), (mask, 4, no_id), (other, 0, no_id)
            os.setxattr(file, name, inherited[:4] + b"".join(entry.pack(*fields) for fields in entries))


async def _listen(runner: web.AppRunner, address: PageAddress, token: str, file: Path) -> str:
    problem = ""
    for port in (address.port, 0):
        try:
            await web.TCPSite(runner, address.host, port).start()
        except (OSError, UnicodeError) as error:
            problem = str(error)
            continue
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
        # After the #, the token stays in the browser and out of logs.
        url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/#{token}"
        with suppress(OSError):
            file.unlink(missing_ok=True)
            file.touch(0o600)
            _admit_host_user(file)
            file.write_text(url + "\n")
        return f"Live page: {url}"
    return f"There is no live page: cannot listen on {address.host} ({problem})."
