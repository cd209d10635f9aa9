"""An ECU written from docs/protocol.md alone, with none of coldloop's code."""

import itertools
import struct

import pytest
import zmq

import coldloop
from tests.datagrams import opened, sealed, udp_socket
from tests.support import PATIENCE_S, ROOT, free_address, job_of, seal, unseal


@pytest.fixture
def dealer():
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
        yield socket


def test_an_ecu_made_from_the_protocol_page_closes_the_loop(processes, dealer, tmp_path):
    address = free_address()
    plant = processes.start("plant", "--bind", address, "--mode", "lockstep", "--set", "run.duration_s=1")
    monitor = processes.start("monitor", "--plant", address, "--out", "run")
    dealer.connect(address)
    dealer.send(seal(1, 0, 0, 0, {"protocol": 1}))
    kind, session, _, _, setup = unseal(dealer.recv())
    assert kind == 2
    dealer.send(seal(3, session, 0, 0, {"name": "steady", "diagnostics": [{"name": "seen_speed"}]}))
    speed = setup["signals"]["sensors"][1]
    while (frame := unseal(dealer.recv()))[0] != 8:
        if frame[0] == 4:
            word = struct.unpack("<5H", frame[4])[1]
            seen = speed["low"] + word / (2 ** speed["bits"] - 1) * (speed["high"] - speed["low"])
            dealer.send(
                seal(
                    5, *frame[1:4], struct.pack("<3H", 8200, 6850, 27000), struct.pack("<d", seen), 0, -1, 0, 0, 0, 0, 0
                )
            )
    assert frame[4]["completed"]
    processes.finish(plant)
    processes.finish(monitor)
    run = coldloop.load(tmp_path / "run")
    assert run["seen_speed"] == pytest.approx(run["speed_rad_s"], abs=400 / 65535 / 2)
    assert (run["air_cmd_kg_s"] == 8200 / 65535 * 0.1).all()
    assert run.summary["adaptation"]["phi_hat"]["air"] is None


def test_a_word_over_an_integers_true_high_counts_as_saturated(processes, dealer, tmp_path):
    (tmp_path / "box.py").write_text("class Plant:\n    y = 0\n    def step(self, step_s, gear): self.y = gear")
    signals = 'sensors.y = { low = 0, high = 9 }\nactuators.gear = { type = "integer", low = 0, high = 5 }'
    (tmp_path / "box.toml").write_text(f'run.duration_s = 0.2\n[plant]\nmodel = "box.py"\n{signals}')
    plant = processes.start("plant", "box.toml", "--bind", address := free_address(), "--mode", "lockstep")
    monitor = processes.start("monitor", "--plant", address, "--out", "run", "--no-page")
    dealer.connect(address)
    dealer.send(seal(1, 0, 0, 0, {"protocol": 1}))
    dealer.send(seal(3, unseal(dealer.recv())[1], 0, 0, {"name": "counting"}))
    while (frame := unseal(dealer.recv()))[0] != 8:
        if frame[0] == 4:
            dealer.send(seal(5, *frame[1:4], struct.pack("<H", frame[2]), b"", 0, -1, 0, 0, 0, 0, 0))
    processes.finish(plant)
    processes.finish(monitor)
    run = coldloop.load(tmp_path / "run")
    assert (run["gear"].max(), run.summary["saturation"]["gear"]) == (5, 4)


def test_the_pages_datagram_is_right():
    """Its bytes were checked against another library than libsodium."""
    datagram = sealed(bytes(range(32)), 1, seal(10, 7, 1, 0))
    assert f"    {datagram.hex(' ')}\n" in (ROOT / "docs/protocol.md").read_text(encoding="utf-8")


def test_an_ecu_made_from_the_protocol_page_closes_the_loop_over_udp(processes, dealer):
    address, counters, ticks = free_address(), itertools.count(1), set()
    options = ("--set", "run.duration_s=1", "--set", "link.transport=udp", "--mode", "lockstep")
    plant = processes.start("plant", "--bind", address, "--wait-for-monitor", *options)
    monitor = processes.start("monitor", "--plant", address, "--out", "run", "--no-page")
    dealer.connect(address)
    dealer.send(seal(1, 0, 0, 0, {"protocol": 1}))
    _, session, _, _, setup = unseal(dealer.recv())
    dealer.send(seal(3, session, 0, 0, {"name": "steady", "datagrams": {"attempt": 5}}))
    kind, _, _, _, offer = unseal(dealer.recv())
    assert (setup["transport"], kind, offer["attempt"]) == ("udp", 17, 5)
    with udp_socket() as udp:
        udp.settimeout(PATIENCE_S)
        udp.connect(("127.0.0.1", int(address.rpartition(":")[2])))

        def exchange(*fields):
            if fields:
                udp.send(sealed(offer["key_to_plant"], next(counters), seal(*fields)))
            return opened(offer["key_to_ecu"], udp.recv(1232))

        assert exchange(18, session, 0, 0, bytes(offer["size"]))[0] == 18
        frame = exchange(18, session, 1, 0, bytes(offer["size"]))
        while frame[0] != 8:
            ticks |= {frame[2]} if frame[0] == 4 else set()
            command = (5, *frame[1:4], struct.pack("<3H", 8200, 6850, 27000), b"", 0, -1, 0, 0, 0, 0, 0)
            frame = exchange(*command) if frame[0] == 4 else exchange()
    assert (frame[4]["completed"], ticks) == (True, set(range(50)))
    assert "over UDP" in processes.finish(plant)
    processes.finish(monitor)
    assert (coldloop.load(processes.folder / "run")["air_cmd_kg_s"] == 8200 / 65535 * 0.1).all()


def test_a_plant_and_an_ecu_of_different_versions_say_so_and_stop(processes, dealer):
    address = free_address()
    plant = processes.start("plant", "--bind", address)
    dealer.connect(address)
    dealer.send(seal(1, 0, 0, 0, {"protocol": 2}))
    kind, _, _, _, refusal = unseal(dealer.recv())
    assert (kind, refusal["cause"]) == (9, "version")
    assert "protocol 1 and the ECU protocol 2" in processes.finish(plant, status=3)


def test_an_ecu_of_version_1_is_told_why_a_run_needs_version_2(processes, dealer):
    address, stimulus = free_address(), 'stimulus.mode={to="ecu",steps=[[0,1]]}'
    plant = processes.start("plant", "--bind", address, "--set", stimulus)
    dealer.connect(address)
    dealer.send(seal(1, 0, 0, 0, {"protocol": 1}))
    kind, _, _, _, refusal = unseal(dealer.recv())
    assert (kind, refusal["cause"], refusal["protocol"]) == (9, "version", 2)
    assert "since the stimulus mode goes to the ECU" in refusal["reason"]
    assert refusal["reason"] in processes.finish(plant, status=3)


def test_what_only_the_plant_does_leaves_a_run_in_version_1():
    wanted = {"stimulus.load_nm.points": [[0, 1]], "reference.catalyst_temp_c.points": [[0, 300]]}
    wanted |= {"requirements.hot": {"signal": "exhaust_temp_c", "max": 900}}
    assert job_of(wanted).plan.setup == job_of().plan.setup
    assert job_of().plan.setup.protocol == 1


def test_an_ecu_that_is_refused_for_its_version_says_so_and_stops(processes):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, PATIENCE_S * 1000
        ecu = processes.start("ecu", "--plant", f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}")
        peer, _ = router.recv_multipart()
        router.send_multipart([peer, seal(9, 5, 0, 0, {"protocol": 2, "cause": "version", "reason": "I speak 2"})])
        assert "I speak 2" in processes.finish(ecu, status=3)
