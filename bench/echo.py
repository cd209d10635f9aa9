"""The Python peers: a bare echo, written the way that most people would write one.

``python -m bench.echo KIND serve HOST`` prints its port and echoes for ever.
``python -m bench.echo KIND ask HOST PORT TICK_NS COUNT`` prints each tick's lateness and round trip in ns.
"""

import asyncio
import socket
import sys
import time
from collections.abc import Callable

import uvloop
import zmq
import zmq.asyncio

#: About the size of a sensor frame.
_FRAME = bytes(64)
_TIMEOUT_S = 10


def _ask(send: Callable[[bytes], object], receive: Callable[[], object], tick_ns: int, count: int) -> None:
    send(_FRAME)
    receive()
    samples, start_ns = [], time.monotonic_ns()
    for tick in range(1, count + 1):
        deadline_ns = start_ns + tick * tick_ns
        time.sleep(max(deadline_ns - time.monotonic_ns(), 0) / 1e9)
        sampled_ns = time.monotonic_ns()
        send(_FRAME)
        receive()
        samples.append((sampled_ns - deadline_ns, time.monotonic_ns() - sampled_ns))
    print("\n".join(f"{late} {trip}" for late, trip in samples))


async def _serve_async(host: str) -> None:
    pair = zmq.asyncio.Context().socket(zmq.PAIR)
    print(pair.bind_to_random_port(f"tcp://{host}"), flush=True)
    while True:
        await pair.send(await pair.recv())


def _serve(kind: str, host: str) -> None:
    if kind == "uvloop":
        with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
            runner.run(_serve_async(host))
    elif kind == "udp":
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.bind((host, 0))
        print(udp.getsockname()[1], flush=True)
        while True:
            udp.sendto(*udp.recvfrom(256))
    else:
        pair = zmq.Context().socket(zmq.PAIR)
        print(pair.bind_to_random_port(f"tcp://{host}"), flush=True)
        while True:
            pair.send(pair.recv())


def _main(kind: str, role: str, host: str, *numbers: str) -> None:
    if role == "serve":
        _serve(kind, host)
        return
    port, tick_ns, count = map(int, numbers)
    if kind == "udp":
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.connect((host, port))
        _ask(udp.send, lambda: udp.recv(256), tick_ns, count)
    else:
        with zmq.Context() as context, context.socket(zmq.PAIR) as pair:
            pair.linger, pair.rcvtimeo = 0, 1000 * _TIMEOUT_S
            pair.connect(f"tcp://{host}:{port}")
            _ask(pair.send, pair.recv, tick_ns, count)


if __name__ == "__main__":
    _main(*sys.argv[1:])
