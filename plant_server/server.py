"""The plant's side of one run: wait for the ECU, run the loop, and hand the end to the monitors."""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from coldloop._base.clock import NS_PER_S, system_clock
from coldloop._base.errors import RunAborted
from coldloop._base.host import StealMeter
from coldloop._base.stop import Stop
from coldloop._base.tuning import Tuning, set_zeromq_aside, tuned
from coldloop._process.events import Listener, Say
from coldloop.plant_server.exchange import Exchange
from coldloop.plant_server.lockstep import run_lockstep
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.plant import Plant, placeholder
from coldloop.plant_server.realtime import run_realtime
from coldloop.plant_server.rig.columns import taken_names
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.ring import SharedRing
from coldloop.plant_server.rig.tunables import apply_change
from coldloop.plant_server.run_metadata import ending_of, header_of
from coldloop.plant_server.script.messages import Descriptors
from coldloop.plant_server.script.port import ScriptPort
from coldloop.plant_server.shutdown import Beginning, hand_over
from coldloop.protocol.greeting import DEFAULT_WAIT_S
from coldloop.protocol.link import PlantLink
from coldloop.protocol.messages import EcuInfo, Ending
from coldloop.protocol.plant_session import PlantSession

_CHECK_NS = 20_000_000


@dataclass(frozen=True)
class PlantOptions:
    """How this host serves a run."""

    tuning: Tuning = field(default_factory=Tuning)
    #: How long to wait for the peers to arrive; 0 is for ever.
    wait_s: float = DEFAULT_WAIT_S
    needs_monitor: bool = False
    #: Where the rows go, if they must outlive this process.
    shared: SharedRing | None = None
    #: The line to a script that steers the run. Its memory is ``shared``.
    script: Descriptors | None = None


def serve_run(
    link: PlantLink, build: Callable[[], Plant], plan: Plan, options: PlantOptions, stop: Stop, tell: Listener
) -> Ending:
    """Serve one run, and return how it ended."""
    setup = plan.setup
    session = PlantSession(secrets.randbelow(2**32 - 1) + 1, setup)
    # The row's width depends on the ECU. Until one comes, a placeholder gives the kernels their types, so that they
    # are compiled before any peer is kept waiting.
    rig = Rig(placeholder(plan), plan, ticks=1)
    exchange, plant = Exchange(link, session, system_clock(), rig, setup, stop), build()
    session.taken_names = taken_names((*plant.outputs, *plant.details), plan)
    tell(Say(f"Waiting for the ECU{' and a monitor' if options.needs_monitor else ''} on {link.address}."))
    reason, steal = "", None
    try:
        ecu = _await_peers(exchange, options)
        if exchange.datagrams and not exchange.datagrams.begin():
            plan = plan.over_zeromq(exchange.datagrams.problem)
            tell(Say(f"Warning: {plan.brief.notes[-1]}"))
        rig = Rig(plant, plan, ecu, shared=options.shared)
        exchange.mount(rig)
        way = " over UDP" if exchange.uses_datagrams else ""
        tell(Say(f"Running {setup.ticks} ticks, {setup.mode}{way}, with the controller {ecu.name}."))
        with tuned(options.tuning, paced=setup.mode == "realtime") as granted:
            if exchange.uses_datagrams:
                set_zeromq_aside(granted)
            header = header_of(rig, granted)
            tell(Beginning(session.session, session.ecu or b"", header))
            exchange.telemetry.begin(header, rig.ring, partial(apply_change, rig, header.knobs))
            exchange.housekeep(exchange.now_ns())
            exchange.script = options.script and ScriptPort(options.script, rig, header)
            if setup.mode == "realtime":
                steal = StealMeter()
                run_realtime(exchange, _must_sleep_for_answers(exchange, granted, ecu.host))
            else:
                run_lockstep(exchange)
    except RunAborted as error:
        reason = str(error)
    ending = ending_of(rig, exchange.script, reason, exchange.dropped(), steal)
    exchange.end(ending)
    hand_over(link, session, exchange.telemetry, ending, setup.timeout_s if ending.ticks else 0, stop)
    if ending.ticks and not exchange.telemetry.delivered:
        tell(Say("No monitor collected this run. Start `coldloop monitor` beside the plant to record one."))
    return ending


def _must_sleep_for_answers(exchange: Exchange, plant: dict[str, str], ecu: dict[str, str]) -> bool:
    """On one core, giving way is quicker than sleeping, but reaches only a thread of the same real-time priority."""
    is_level = plant["priority"].startswith("FIFO") and plant["priority"] == ecu.get("priority")
    return plant.get("core", "") == ecu.get("core") and not (is_level and exchange.uses_datagrams)


def _await_peers(exchange: Exchange, options: PlantOptions) -> EcuInfo:
    began_ns = exchange.now_ns()
    while True:
        exchange.listen(exchange.now_ns() + _CHECK_NS)
        now_ns = exchange.now_ns()
        exchange.check(now_ns)
        ecu = exchange.session.ecu_info if not exchange.datagrams or exchange.datagrams.is_settled else None
        if ecu and (not options.needs_monitor or exchange.telemetry.is_watched(now_ns)):
            return ecu
        exchange.telemetry.publish(now_ns, 0)
        if now_ns - began_ns > (options.wait_s or math.inf) * NS_PER_S:
            raise RunAborted(
                f"no {'monitor' if ecu else 'ECU'} came to {exchange.link.address} within "
                f"{options.wait_s:g} s; start one, or raise --wait"
            )
