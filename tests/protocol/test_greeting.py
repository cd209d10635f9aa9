"""What a peer is told while it looks for its plant."""

import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from coldloop._base.errors import InputError
from coldloop._base.stop import Stop
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.greeting import Greeting
from coldloop.protocol.keys import new_pair
from coldloop.protocol.link import PeerLink, PlantLink
from tests.support import PATIENCE_S

ANY_PORT = Address("127.0.0.1", 0)


class PublishedPort:
    """Like Docker's: it accepts every connection, and closes it if nothing listens behind."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self.address = Address(*self._listener.getsockname())
        self.behind, self.closed, self._is_open = None, 0, True
        self._thread, self._lines = threading.Thread(target=self._serve), ExitStack()

    def _serve(self):
        while self._is_open:
            with suppress(TimeoutError):
                near = self._lines.enter_context(self._listener.accept()[0])
                if self.behind is None:
                    near.close()
                    self.closed += 1
                    continue
                far = self._lines.enter_context(socket.create_connection(self.behind))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    @staticmethod
    def _copy(source, sink):
        with suppress(OSError):
            while data := source.recv(4096):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_open = False
        self._thread.join()
        self._lines.close()
        self._listener.close()


def greet(link, greeting, until):
    give_up = time.monotonic() + PATIENCE_S
    while not until():
        assert time.monotonic() < give_up, "waited in vain"
        link.receive(greeting.send())


def is_greeted(plant):
    plant.check_keys()
    return plant.receive(0) is not None


def test_the_right_key_waits_in_silence_behind_a_published_port_until_the_plant_listens():
    plant_key, key = new_pair(None)
    said = []
    with PublishedPort() as port, PeerLink(port.address, key) as link:
        greeting = Greeting(frames.HELLO, link, 2 * PATIENCE_S, Stop(), said.append)
        greet(link, greeting, lambda: port.closed > 40)
        with PlantLink(ANY_PORT, plant_key) as plant:
            port.behind = plant.address
            greet(link, greeting, lambda: is_greeted(plant))
    assert said == []


@pytest.mark.parametrize(
    ("plant_key", "key", "cause"),
    [
        (new_pair(None)[0], new_pair(None)[1], "made for another plant"),
        (new_pair(None)[0], None, "it wants a key"),
        (None, new_pair(None)[1], "runs without keys"),
    ],
)
def test_a_key_that_does_not_fit_is_explained_behind_a_published_port(plant_key, key, cause):
    with PublishedPort() as port, PlantLink(ANY_PORT, plant_key) as plant:
        port.behind = plant.address
        with PeerLink(port.address, key) as link, pytest.raises(InputError, match=cause):
            greet(link, Greeting(frames.HELLO, link, 2 * PATIENCE_S, Stop(), print), lambda: is_greeted(plant))


@pytest.mark.parametrize(("apart_s", "messages"), [(30, 0), (0.2, 1)])
def test_handshakes_that_lapse_while_the_plant_compiles_are_not_blamed_on_the_key(monkeypatch, apart_s, messages):
    plant_key, key = new_pair(None)
    said = []
    with PlantLink(ANY_PORT, plant_key) as plant, PeerLink(plant.address, key) as link:
        monkeypatch.setattr(link, "handshakes", lambda: ["broken off"])
        monkeypatch.setattr(link, "probe", lambda: "CURVE")
        greeting = Greeting(frames.HELLO, link, 0, Stop(), said.append)
        began_ns = time.monotonic_ns()
        for attempt in range(20):
            monkeypatch.setattr(time, "monotonic_ns", lambda now_ns=began_ns + int(attempt * apart_s * 1e9): now_ns)
            greeting.send()
    assert len(said) == messages
