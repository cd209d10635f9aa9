"""For tests of the UDP link: an ECU's end that is made from docs/protocol.md, and a cable that loses packets."""

import ctypes
import shutil
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest
import zmq

from coldloop._base.clock import system_clock
from coldloop._base.stop import Stop
from coldloop._results.reader import read_run
from coldloop.bench.namespaces import CABLE
from coldloop.plant_server.exchange import Exchange
from coldloop.plant_server.exchange_kernels import TIME_UP
from coldloop.plant_server.rig.columns import NO_ECU
from coldloop.plant_server.rig.rig import Rig
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.keys import make_keys
from coldloop.protocol.link import PlantLink, zmq_libraries
from coldloop.protocol.plant_session import PlantSession
from tests.support import PATIENCE_S, job_of, seal, unseal, wait_until
from tests.virtual import SESSION

_SODIUM, _LONG = zmq_libraries(), ctypes.c_ulonglong


def sealed(key, counter, frame):
    head, body = counter.to_bytes(8, "little"), ctypes.create_string_buffer(len(frame) + 16)
    _SODIUM.crypto_aead_chacha20poly1305_ietf_encrypt(
        body, None, frame, _LONG(len(frame)), None, _LONG(0), None, bytes(4) + head, key
    )
    return head + body.raw


def opened(key, datagram):
    frame, body = ctypes.create_string_buffer(len(datagram) - 24), datagram[8:]
    assert not _SODIUM.crypto_aead_chacha20poly1305_ietf_decrypt(
        frame, None, None, body, _LONG(len(body)), None, _LONG(0), bytes(4) + datagram[:8], key
    )
    return unseal(frame.raw)


def udp_socket(host="127.0.0.1", port=0):
    made = socket.socket(type=socket.SOCK_DGRAM)
    made.bind((host, port))
    made.setblocking(False)
    return made


def waiting(udp):
    """Every datagram that has come. On loopback, one has come once it is sent."""
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(udp.recv(2000))
    return found


def drop(host, which):
    """Have the kernel drop the packets that come in by the cable and fit an nftables match."""
    if not shutil.which("nft"):
        pytest.skip("needs nftables")
    rules = f"table netdev t {{ chain c {{ type filter hook ingress device {CABLE} priority 0; {which} drop; }}; }}"
    subprocess.run([*host.prefix, "nft", "-f", "-"], input=f"flush ruleset\n{rules}", text=True, check=True)


def at_random(share):
    return f"numgen random mod 1000 < {round(1000 * share)}"


def run_between(hosts, processes, *options):
    """Run with keys, and with the ECU alone on the second host. Return what each process said, and the run."""
    (here, there), address = hosts, f"tcp://{hosts[0].address}:5555"
    make_keys(processes.folder / "keys", ["ecu", "monitor"])

    def start(role, host, *more):
        return processes.start(role, *more, "--key", f"keys/{role}.key", prefix=host.prefix)

    plant = start("plant", here, "--bind", address, "--wait-for-monitor", *options)
    ecu = start("ecu", there, "--plant", address)
    monitor = start("monitor", here, "--plant", address, "--out", "run", "--no-page")
    plant.wait(3 * PATIENCE_S)  # Under heavy loss, TCP may take a minute over the handshake.
    said = {"plant": processes.finish(plant), "ecu": processes.finish(ecu), "monitor": processes.finish(monitor)}
    return said, read_run(processes.folder / "run")


class UdpPlant(ExitStack):
    """The real plant's end, in this process."""

    def __init__(self, overrides=None, mode="lockstep", clock=None, before=lambda link: None):
        super().__init__()
        self.job = job_of({"link.transport": "udp", **(overrides or {})}, mode)
        self.link = self.enter_context(PlantLink(Address("127.0.0.1", 0)))
        before(self.link)
        self.rig, self.session = (
            Rig(self.job.build_plant(), self.job.plan, NO_ECU),
            PlantSession(SESSION, self.job.plan.setup),
        )
        clock = system_clock() if clock is None else clock
        self.exchange = Exchange(self.link, self.session, clock, self.rig, self.job.plan.setup, Stop())
        self.end = self.exchange.datagrams
        self.callback(self.end.close)
        self.dealer, self.udp = self.new_dealer(), self.enter_context(udp_socket())
        self.offer, self.counter = {}, 0

    def new_dealer(self):
        dealer = self.link._context.socket(zmq.DEALER)
        dealer.linger = 0
        dealer.connect(str(self.link.address))
        return dealer

    def serve(self):
        """Let the plant read all that has come. Each call of its own takes at least one datagram."""
        before = None
        while self.exchange.listen(0) != TIME_UP or before != (before := self.exchange.dropped()):
            pass

    def ready(self, dealer=None, **more):
        """Say READY, and return the kind and the body of the reply."""
        dealer = dealer or self.dealer
        dealer.send(seal(frames.READY, SESSION, 0, 0, {"name": "script", **more}))
        wait_until(lambda: self.serve() or dealer.poll(1))
        kind, _, _, _, *body = unseal(dealer.recv())
        if kind == frames.OFFER:
            self.offer = body[0]
        return kind, body[0] if body else None

    def datagram(self, frame):
        self.counter += 1
        return sealed(self.offer["key_to_plant"], self.counter, frame)

    def send(self, datagram, udp=None):
        (udp or self.udp).sendto(datagram, self.link.address)

    def knock(self, sequence=0, udp=None):
        self.send(self.datagram(seal(frames.KNOCK, SESSION, sequence, 0, bytes(self.offer["size"]))), udp)
        self.serve()

    def heard(self):
        return [opened(self.offer["key_to_ecu"], datagram) for datagram in waiting(self.udp)]

    def open(self):
        self.ready(datagrams={"attempt": 1})
        self.knock()
        self.knock(1)
        assert len(self.heard()) == 2
        assert self.end.begin()
