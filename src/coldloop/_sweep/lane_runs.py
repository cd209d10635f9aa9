"""Runs cases of the built-in engine and controllers side by side. Each is built and judged as a run on its own is."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from coldloop._base.errors import InputError
from coldloop._results.reader import Run, run_of
from coldloop._run.job import Job
from coldloop._run.offline_loop import OfflineLoop
from coldloop._sweep.lanes import LANES, PLAN, in_lane, new_memory, run_lanes
from coldloop.plant_server.engine_settings import EngineSettings
from coldloop.plant_server.rig.faults import acts_between_steps
from coldloop.plant_server.rig.ring import RING_TICKS
from coldloop.plant_server.run_metadata import ending_of

#: A sweep with fewer ticks than this in all would hardly earn back the compiling of the lanes.
FEWEST_TICKS = 500_000
#: With more faults, references and stimuli, the ring might not hold a whole run.
_MAX_FURTHER_COLUMNS = 256


def suits_a_lane(job: Job, cases: int) -> bool:
    """Whether a job, in a sweep of so many cases, is run in a lane."""
    plan = job.plan
    return (
        not job.user_models
        and FEWEST_TICKS / cases <= plan.setup.ticks <= RING_TICKS
        and len(plan.faults) + len(plan.profiles) <= _MAX_FURTHER_COLUMNS
        and plan.plant.read_as(EngineSettings).integrator == "rk4"
        and not (acts_between_steps(plan) or plan.stimuli or plan.windows)
    )


def runs_of(jobs: Mapping[int, Job]) -> Iterator[tuple[int, Run]]:
    """Run jobs that suit a lane. One that is invalid or ends early is left out: a run on its own says why."""
    cases = iter(jobs)
    while group := list(islice(cases, LANES)):
        runs = _run_group([jobs[case] for case in group])
        yield from ((group[lane], run) for lane, run in runs.items())


def _run_group(jobs: Sequence[Job]) -> dict[int, Run]:
    (memory, table), plans, loops = new_memory(), np.zeros(LANES, PLAN), dict[int, OfflineLoop]()
    for lane, job in enumerate(jobs):
        with suppress(InputError):
            engine = job.build_plant()
            loops[lane] = loop = OfflineLoop(job, (in_lane(engine, memory[lane]), job.build_controller()))
            plans[lane] = job.plan.setup.ticks, loop.rig.declared_lag_ns, engine.step_address
    if loops:  # An empty lane has no ticks, so any loop can stand in it.
        filled = (loops.get(lane, loop) for lane in range(LANES))
        run_lanes(tuple((each.rig.state, each.ecu) for each in filled), plans, memory, table)
    return {lane: _run_of(loop) for lane, loop in loops.items() if plans[lane]["ticks"]}


def _run_of(loop: OfflineLoop) -> Run:
    columns = loop.header.columns
    data = {column.name: values for column, values in zip(columns, loop.rig.state.rows.T, strict=True)}
    return run_of(loop.header, columns, data, ending_of(loop.rig, None, "", {}), {})
