"""How fit a host is for real time. A warning costs margin; a failure means that a run cannot work."""

import gzip
import platform
import shutil
import struct
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from coldloop._base.cache import cache_folder
from coldloop._base.errors import InputError, RunAborted
from coldloop._base.host import StealMeter
from coldloop._base.stop import Stop
from coldloop._base.tuning import Tuning, tuned
from coldloop._results.timing import percentile
from coldloop._results.wording import STEAL_REMEDY
from coldloop.protocol import frames
from coldloop.protocol.greeting import Greeting
from coldloop.protocol.link import PeerLink

_WAKE_UPS, _WAKE_PERIOD_NS = 1000, 2_000_000
_PINGS, _PING_PERIOD_S = 100, 0.013
#: Later than this, a wake-up leaves no time to warm up for the tick; and a command misses the first plant step.
_LIMIT_US = 1000
#: One step of the system's count over all the wake-ups. It may be the sum of many harmless waits.
_LIMIT_STOLEN = 0.005
_LIMITS_FILE = "to /etc/security/limits.d/coldloop.conf and log in again"
_THROTTLING = ("under-voltage", "frequency capped", "throttled", "soft temperature limit")


class Finding(NamedTuple):
    """One check. The remedy applies unless the grade is ok."""

    topic: str
    grade: Literal["ok", "warn", "FAIL"]
    found: str
    remedy: str = ""


def examine_host() -> Iterator[Finding]:
    """Run every check that needs no plant."""
    yield word_size(8 * struct.calcsize("P"))
    yield preemption(platform.version())
    yield governor(Path("/sys"))
    yield throttling(Path("/sys"))
    folder = cache_folder()
    remedy = "Every start will compile. Set XDG_CACHE_HOME to a folder that this user can write."
    yield Finding("Kernel cache", "ok" if folder else "warn", str(folder or "no writable folder"), remedy)
    with tuned(Tuning()) as granted:
        steal, late_us = StealMeter(), _wake_ups_us()
        stolen = stolen_time(steal.share())
    yield from permissions(granted, group_bars_priority(Path("/")))
    remedy = "Stop other work, grant priority, and avoid virtual machines. docs/raspberry-pi.md has more."
    yield _timing("Wake-up jitter", late_us, remedy)
    yield stolen


def stolen_time(share: float | None) -> Finding:
    """No priority inside a virtual machine helps while its hypervisor runs something else."""
    found = "this system does not tell" if share is None else f"{share:.1%}" if share else "none"
    return Finding("Time taken by a hypervisor", "warn" if (share or 0) > _LIMIT_STOLEN else "ok", found, STEAL_REMEDY)


def word_size(bits: int) -> Finding:
    """Numba has no 32-bit builds."""
    remedy = "Install a 64-bit system and a 64-bit Python."
    return Finding("Word size", "ok" if bits == 64 else "FAIL", f"{bits} bits, {platform.machine()}", remedy)


def preemption(kernel_build: str) -> Finding:
    """The kernel names its preemption model in its build string."""
    model = next((word for word in kernel_build.split() if word.startswith("PREEMPT")), "none")
    remedy = "A 20 ms tick usually holds anyway. For shorter tails, install a PREEMPT_RT kernel"
    if model == "PREEMPT_DYNAMIC":
        model, remedy = f"{model} (chosen at boot)", f"{remedy} or boot with preempt=full"
    is_full = model in ("PREEMPT", "PREEMPT_RT") or "preempt=full" in _read(Path("/proc/cmdline")).split()
    return Finding("Kernel preemption", "ok" if is_full else "warn", model, f"{remedy}.")


def group_bars_priority(root: Path) -> bool:
    """With CONFIG_RT_GROUP_SCHED, a control group that has no real-time budget refuses priority even to root."""
    groups = root / "sys/fs/cgroup"
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        if "cpu" in controllers.split(","):
            # A container sees its own group as the top one.
            budgets = (_read(groups / "cpu" / group / "cpu.rt_runtime_us") for group in (own, ""))
            return next(filter(None, budgets), "") == "0"
        # Version 2 has no budgets to give. Only groups below the root that share out the CPU have a weight.
        if not controllers and any((groups / group / "cpu.weight").exists() for group in (own, *own.parents)):
            return _schedules_real_time_by_group(root)
    return False


def _schedules_real_time_by_group(root: Path) -> bool:
    options = _read(root / f"boot/config-{platform.release()}").split()
    with suppress(OSError):
        options = gzip.decompress((root / "proc/config.gz").read_bytes()).decode().split()
    at_boot = _read(root / "proc/cmdline").split()
    is_on = "rt_group_sched=1" in at_boot or "CONFIG_RT_GROUP_SCHED_DEFAULT_DISABLED=y" not in options
    return "CONFIG_RT_GROUP_SCHED=y" in options and is_on and "rt_group_sched=0" not in at_boot


def permissions(granted: dict[str, str], is_barred_by_group: bool = False) -> Iterator[Finding]:
    """Judge what the system granted when it was asked."""
    priority, memory = granted["priority"], granted.get("memory", "not supported")
    remedy = f"Add 'USER - rtprio 49' {_LIMITS_FILE}. Under systemd, set LimitRTPRIO=49."
    if is_barred_by_group:
        remedy = (
            "This kernel has CONFIG_RT_GROUP_SCHED and this control group has no real-time budget, so no limit or "
            "capability helps. Boot with rt_group_sched=0 if the kernel knows it, or use a kernel without that option. "
            "With cgroup v1, you can instead raise the group's cpu.rt_runtime_us (in Docker, --cpu-rt-runtime)."
        )
    yield Finding("Real-time priority", "ok" if priority.startswith("FIFO") else "warn", priority, remedy)
    remedy = f"Add 'USER - memlock unlimited' {_LIMITS_FILE}. Under systemd, set LimitMEMLOCK=infinity."
    yield Finding("Locked memory", "ok" if memory == "locked" else "warn", memory, remedy)
    idle = granted.get("idle", "not supported")
    remedy = "Give this user write access to /dev/cpu_dma_latency, or run as root."
    yield Finding("Idle states", "ok" if idle == "cores kept awake" else "warn", idle, remedy)


def governor(sysfs: Path) -> Finding:
    """A core that idles between ticks is slowed by every governor but one."""
    names = sorted({_read(path) for path in sysfs.glob("devices/system/cpu/cpu*/cpufreq/scaling_governor")})
    remedy = "Run: echo performance | sudo tee /sys/devices/system/cpu/cpu*/cpufreq/scaling_governor"
    grade: Literal["ok", "warn"] = "ok" if set(names) <= {"performance"} else "warn"
    return Finding("CPU governor", grade, ", ".join(names) or "none that this system controls", remedy)


def throttling(sysfs: Path) -> Finding:
    """A Raspberry Pi's firmware has a bit for each cause: now in the low half, since boot in the high half."""
    topic = "Raspberry Pi throttling"
    if "Raspberry Pi" not in _read(sysfs / "firmware/devicetree/base/model"):
        return Finding(topic, "ok", "not a Raspberry Pi")
    text = _read(sysfs / "devices/platform/soc/soc:firmware/get_throttled")
    if not text and (tool := shutil.which("vcgencmd")):
        with suppress(subprocess.TimeoutExpired):
            text = subprocess.run([tool, "get_throttled"], capture_output=True, text=True, timeout=5).stdout
    try:
        bits = int(text.rpartition("=")[2], 16)
    except ValueError:
        return Finding(topic, "warn", "cannot be read", "Join the video group, and try: vcgencmd get_throttled")
    causes = [
        f"{cause} {'now' if bits >> bit & 1 else 'since boot'}"
        for bit, cause in enumerate(_THROTTLING)
        if bits >> bit & 0x10001
    ]
    remedy = "Use the official power supply, and a heat sink or a fan."
    return Finding(topic, "warn" if causes else "ok", ", ".join(causes) or "none", remedy)


def round_trip(link: PeerLink, say: Callable[[str], None]) -> Finding:
    """Time WAIT frames, which a plant returns without taking the sender for an ECU."""
    topic, greeting = f"Round trip to {link.address}", Greeting(frames.WAIT, link, 5, Stop(), say)
    try:
        while greeting.check(link.receive(greeting.send())) is None:
            pass
    except InputError as error:
        return Finding(topic, "FAIL", "refused", str(error))
    except RunAborted:
        return Finding(topic, "FAIL", "no answer", "Start the plant, and check its --bind and any firewall.")
    trips_us = []
    for number in range(1, _PINGS + 1):
        time.sleep(_PING_PERIOD_S)
        sent_ns = time.monotonic_ns()
        link.send(frames.encode(frames.WAIT, 0, number, 0))
        while (data := link.receive(sent_ns + 10**9)) is not None:
            if (frame := frames.decode(data)) and frame[frames.SEQUENCE] == number:
                trips_us.append((time.monotonic_ns() - sent_ns) / 1e3)
                break
        else:
            found = f"no answer for 1 s after {len(trips_us)} frames"
            return Finding(topic, "FAIL", found, "Check the cable, and that the plant is still running.")
    return _timing(topic, trips_us, "Use a cable, not Wi-Fi. If the delay must stay, use controller.kind = dsmc2-net.")


def _wake_ups_us() -> list[float]:
    late_us, start_ns = [], time.monotonic_ns()
    for count in range(1, _WAKE_UPS + 1):
        deadline_ns = start_ns + count * _WAKE_PERIOD_NS
        time.sleep(max(deadline_ns - time.monotonic_ns(), 0) / 1e9)
        late_us.append((time.monotonic_ns() - deadline_ns) / 1e3)
    return late_us


def _timing(topic: str, samples_us: list[float], remedy: str) -> Finding:
    p50, p99, worst = (percentile(np.array(samples_us), share) for share in (50, 99, 100))
    found = f"p50 {p50:.0f} µs, p99 {p99:.0f} µs, max {worst:.0f} µs, of {len(samples_us)}"
    return Finding(topic, "ok" if p99 < _LIMIT_US else "warn", found, remedy)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
