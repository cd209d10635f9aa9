import os
import stat
import struct
import subprocess
import sys

import pytest
import zmq

import coldloop
from coldloop.protocol.address import parse_address
from coldloop.protocol.keys import PeerKey, make_keys, peer_key_for, plant_key_for, read_key
from tests.support import assert_same_columns, free_address, seal, summary_in

NETWORK = parse_address("tcp://198.18.0.1:5555")


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return tmp_path / "config/coldloop"


def test_keygen_makes_private_files_and_never_replaces_one(processes, config):
    processes.run("keygen")
    before = {path.name: path.read_text() for path in config.iterdir()}
    assert sorted(before) == ["ecu.key", "monitor.key", "plant.key"]
    assert "kept" in processes.run("keygen")
    processes.run("keygen", "--add", "pi2")
    assert {stat.S_IMODE(path.stat().st_mode) for path in config.iterdir()} == {0o600}
    assert (config / "ecu.key").read_text() == before["ecu.key"]
    plant = read_key(config / "plant.key")
    assert list(plant.allowed) == ["ecu", "monitor", "pi2"]
    assert plant.secret in before["plant.key"]
    assert "cannot name a peer" in processes.run("keygen", "--add", "../x", status=2)


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "198.18.0.1", "[::]", "plant", "127.0.0.1.example"])
def test_any_address_but_loopback_needs_a_key_or_the_flag(host):
    address = parse_address(f"tcp://{host}:5555", to_bind=True)
    with pytest.raises(coldloop.InputError, match="--insecure"):
        plant_key_for(address, None, False, print)
    assert plant_key_for(address, None, True, print) is None


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.0.1", "localhost", "[::1]"])
def test_loopback_needs_no_key(host):
    assert peer_key_for("ecu", parse_address(f"tcp://{host}:5555"), None, False, print) is None


def test_a_wrong_damaged_or_exposed_key_is_named(config):
    make_keys(config, ["ecu"])
    with pytest.raises(coldloop.InputError, match="not a key for the ecu"):
        peer_key_for("ecu", NETWORK, config / "plant.key", False, print)
    (config / "ecu.key").chmod(0o644)
    warnings = []
    assert isinstance(peer_key_for("ecu", NETWORK, None, False, warnings.append), PeerKey)
    assert "chmod 600" in warnings[0]
    (config / "ecu.key").write_text((config / "ecu.key").read_text()[:-12])
    with pytest.raises(coldloop.InputError, match=r"ecu\.key: is not a whole key file"):
        peer_key_for("ecu", NETWORK, None, False, print)


@pytest.mark.parametrize(
    ("other_user", "group_rights", "warnings"),
    [(False, 0, 0), (True, 0, 1), (False, 4, 1)],
    ids=["own", "user", "group"],
)
def test_a_systemd_credential_is_private_unless_its_access_list_admits_others(
    config, other_user, group_rights, warnings
):
    make_keys(config, ["ecu"])
    path, no_id, said = config / "ecu.key", 2**32 - 1, []
    # Owner, one named user, group, mask and others, as systemd leaves them.
    entries = (1, 4, no_id), (2, 4, os.geteuid() + other_user), (4, group_rights, no_id), (16, 4, no_id), (32, 0, no_id)
    try:
        os.setxattr(path, "system.posix_acl_access", b"\2\0\0\0" + b"".join(struct.pack("<HHI", *e) for e in entries))
    except OSError:
        pytest.skip("this file system has no access lists")
    assert stat.S_IMODE(path.stat().st_mode) == 0o440
    peer_key_for("ecu", NETWORK, path, False, said.append)
    assert len(said) == warnings


def test_keys_can_be_imported_where_there_is_no_fcntl():
    subprocess.run(
        [sys.executable, "-c", "import sys; sys.modules['fcntl'] = None; import coldloop.protocol.keys"], check=True
    )


def test_strangers_get_nothing_and_cannot_disturb_a_run_between_two_hosts(
    hosts, processes, config, tmp_path, default_run
):
    here, there = hosts
    address = f"tcp://{here.address}:5555"
    make_keys(config, ["ecu", "monitor", "revoked"])
    plant_key = config / "plant.key"
    plant_key.write_text("".join(line for line in plant_key.read_text().splitlines(True) if "'revoked'" not in line))
    make_keys(tmp_path / "other", ["ecu"])

    plant = processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor", prefix=here.prefix)
    ecu = processes.start("ecu", "--plant", address, prefix=there.prefix)
    processes.await_output(ecu, "Ready")
    causes = {
        ("--insecure",): "it wants a key",
        ("--key", config / "revoked.key"): "not on its allow-list",
        ("--key", tmp_path / "other/ecu.key"): "made for another plant",
    }
    strangers = [
        (processes.start(role, "--plant", address, *flags, prefix=there.prefix), cause)
        for role in ("ecu", "monitor")
        for flags, cause in causes.items()
    ]
    for stranger, cause in strangers:
        output = processes.finish(stranger, status=2)
        assert cause in output
        assert "Ready" not in output
    assert not list(tmp_path.glob("runs/*"))
    # This one never gives up, and knocks all through the run.
    insistent = processes.start(
        "ecu", "--stay", "--plant", address, "--key", tmp_path / "other/ecu.key", prefix=there.prefix
    )
    processes.await_output(insistent, "Still trying")

    processes.run("monitor", "--plant", address, "--out", "run", prefix=here.prefix)
    processes.finish(plant)
    processes.finish(ecu)
    assert_same_columns(coldloop.load(tmp_path / "run"), default_run)
    assert summary_in(tmp_path / "run")["dropped_frames"]["unlisted key"] >= 2


def test_knowing_the_plants_public_key_is_not_enough(processes, config):
    make_keys(config, ["ecu"])
    address = free_address()
    processes.await_output(processes.start("plant", "--bind", address, "--key", config / "plant.key"), address)
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
        dealer.curve_serverkey = read_key(config / "ecu.key").plant.encode()
        with dealer.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as events:
            dealer.connect(address)
            dealer.send(seal(1, 0, 0, 0, {"protocol": 1}))
            assert events.poll(60_000)
            assert not dealer.poll(200)
            dealer.disable_monitor()


def test_a_key_for_a_plant_without_keys_is_explained(processes, config):
    make_keys(config, ["ecu"])
    address = free_address()
    processes.await_output(processes.start("plant", "--bind", address), address)
    assert "runs without keys" in processes.run("ecu", "--plant", address, "--key", config / "ecu.key", status=2)
