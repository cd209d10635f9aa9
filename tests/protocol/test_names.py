"""Host names, looked up by the system in a hosts file of the test's own."""

import subprocess

import pytest

from tests.support import free_address

SHORT = ("--mode", "lockstep", "--set", "run.duration_s=0.2", "--set", "run.settle_s=0", "--wait-for-monitor")


@pytest.fixture
def names(tmp_path):
    """The hosts file, and what to put before a command so that it knows no other names."""
    hosts, switch = tmp_path / "hosts", tmp_path / "nsswitch.conf"
    hosts.write_text("127.0.1.1 own\n::1 only6\n::1 both\n127.0.0.1 both\n")
    switch.write_text("hosts: files\n")
    script = 'mount --bind "$0" /etc/hosts && mount --bind "$1" /etc/nsswitch.conf && shift && exec "$@"'
    prefix = ("unshare", "--mount", "sh", "-c", script, str(hosts), str(switch))
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs root, for a mount namespace")
    return hosts, prefix


def at(host, address):
    return address.replace("127.0.0.1", host)


def test_binding_a_name_that_means_loopback_comes_with_a_warning(processes, names):
    address = free_address()
    plant = processes.start("plant", "--bind", at("own", address), "--insecure", prefix=names[1])
    processes.await_output(plant, "Waiting")
    assert "own means 127.0.1.1, which no other host can reach" in processes.output(plant)
    assert at("0.0.0.0", address) in processes.output(plant)


def test_binding_loopback_on_purpose_comes_with_none(processes):
    plant = processes.start("plant", "--bind", at("localhost", free_address()))
    processes.await_output(plant, "Waiting")
    assert "Warning" not in processes.output(plant)


@pytest.mark.parametrize(("bound", "name"), [("only6", "only6"), ("127.0.0.1", "both")])
def test_a_name_connects_over_ipv6_only_if_it_has_no_other_address(processes, names, bound, name):
    address, prefix = free_address(), names[1]
    plant = processes.start("plant", "--bind", at(bound, address), "--insecure", *SHORT, prefix=prefix)
    processes.start("ecu", "--plant", at(name, address), "--insecure", prefix=prefix)
    processes.start("monitor", "--plant", at(name, address), "--insecure", "--no-page", prefix=prefix)
    assert "The run is complete" in processes.finish(plant)


def test_an_ipv6_only_name_may_come_up_after_the_ecu(processes, names):
    address, (hosts, prefix) = free_address(), names
    ecu = processes.start("ecu", "--plant", at("later", address), "--insecure", prefix=prefix)
    processes.await_output(ecu, "Looking for the plant")
    processes.start("plant", "--bind", at("[::1]", address), *SHORT)
    with hosts.open("a") as file:
        file.write("::1 later\n")
    processes.await_output(ecu, "Ready")


def test_a_name_that_cannot_be_bound_is_bad_input(processes, names):
    for name in ("unknown", "two..dots"):
        output = processes.run("plant", "--bind", at(name, free_address()), "--insecure", prefix=names[1], status=2)
        assert "Cannot listen" in output
