import platform

import pytest

from coldloop.bench import doctor
from tests.support import free_address


def write(root, name, text):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text)


def test_doctor_reports_on_this_host_and_a_waiting_plant_without_starting_its_run(processes):
    address = free_address()
    plant = processes.start("plant", "--bind", address)
    processes.await_output(plant, address)
    output = processes.run("doctor", "--plant", address)
    for topic in ("Word size", "preemption", "priority", "Locked memory", "governor", "throttling", "cache", "jitter"):
        assert topic in output
    assert "hypervisor" in output
    assert f"Round trip to {address}: p50" in output
    assert "Running" not in processes.output(plant)


def test_a_plant_that_is_not_there_is_a_failure(processes):
    assert "Start the plant" in processes.run("doctor", "--plant", free_address(), status=1)


@pytest.mark.parametrize(
    ("bits", "grade", "found"),
    [
        ("0", "ok", "none"),
        ("50005", "warn", "under-voltage now, throttled now"),
        ("20000", "warn", "frequency capped since boot"),
    ],
)
def test_a_pis_throttling_bits_are_put_in_words(tmp_path, bits, grade, found):
    write(tmp_path, "firmware/devicetree/base/model", "Raspberry Pi 4 Model B\0")
    write(tmp_path, "devices/platform/soc/soc:firmware/get_throttled", f"{bits}\n")
    assert doctor.throttling(tmp_path)[1:3] == (grade, found)


@pytest.mark.parametrize(
    ("share", "finding"),
    [
        (None, ("ok", "this system does not tell")),
        (0, ("ok", "none")),
        (0.0049, ("ok", "0.5%")),
        (0.2, ("warn", "20.0%")),
    ],
)
def test_a_hypervisor_that_takes_more_than_one_count_is_a_warning(share, finding):
    assert doctor.stolen_time(share)[1:3] == finding


def test_each_weakness_comes_with_its_remedy(tmp_path):
    write(tmp_path, "devices/system/cpu/cpu0/cpufreq/scaling_governor", "ondemand\n")
    findings = [
        doctor.word_size(32),
        doctor.governor(tmp_path),
        *doctor.permissions({"priority": "refused (x)", "memory": "lock refused (x)"}),
    ]
    assert [finding.grade for finding in findings] == ["FAIL", "warn", "warn", "warn", "warn"]
    for finding, word in zip(findings, ("64-bit", "performance", "rtprio", "memlock", "cpu_dma_latency"), strict=True):
        assert word in finding.remedy
    assert doctor.preemption("#1 SMP PREEMPT_RT Debian")[1:3] == ("ok", "PREEMPT_RT")


V1, V2 = "2:cpu,cpuacct:/job\n0::/\n", "0::/user.slice/job\n"
CONFIG, BY_GROUP = f"boot/config-{platform.release()}", "CONFIG_RT_GROUP_SCHED=y\n"
SHARES_CPU = {"sys/fs/cgroup/user.slice/cpu.weight": "100"}
ROOT_BUDGET, USER_BUDGET = "sys/fs/cgroup/cpu/cpu.rt_runtime_us", "sys/fs/cgroup/cpu/job/cpu.rt_runtime_us"


@pytest.mark.parametrize(
    ("groups", "files", "is_barred"),
    [
        (V1, {ROOT_BUDGET: "950000", USER_BUDGET: "0"}, True),
        (V1, {ROOT_BUDGET: "950000", USER_BUDGET: "100000"}, False),
        (V1, {ROOT_BUDGET: "0"}, True),  # As a container sees it.
        (V1, {}, False),
        (V2, {CONFIG: BY_GROUP, **SHARES_CPU}, True),
        (V2, {CONFIG: BY_GROUP}, False),
        (V2, {CONFIG: "# CONFIG_RT_GROUP_SCHED is not set\n", **SHARES_CPU}, False),
        (V2, {CONFIG: BY_GROUP, "proc/cmdline": "quiet rt_group_sched=0", **SHARES_CPU}, False),
        (V2, {CONFIG: f"{BY_GROUP}CONFIG_RT_GROUP_SCHED_DEFAULT_DISABLED=y\n", **SHARES_CPU}, False),
        ("", {}, False),
    ],
)
def test_limits_are_not_the_remedy_where_the_control_group_bars_priority(tmp_path, groups, files, is_barred):
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        write(tmp_path, name, text)
    remedy = next(doctor.permissions({"priority": "refused (x)"}, doctor.group_bars_priority(tmp_path))).remedy
    assert ("CONFIG_RT_GROUP_SCHED" in remedy, "rtprio" in remedy) == (is_barred, not is_barred)
