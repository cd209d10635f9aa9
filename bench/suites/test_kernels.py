"""The kernels, one by one. Each figure includes the call from Python, which a tick does not make."""

from time import perf_counter_ns

import numpy as np
import pytest

from coldloop._base.jit import bind
from coldloop._base.stop import Stop
from coldloop._run.closed_loop import run_ticks
from coldloop._run.offline_loop import OfflineLoop
from coldloop.ecu_client.control_step import ecu_state, respond
from coldloop.ecu_client.laws.builtin import builtin_controller
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.sampling import sample
from coldloop.plant_server.rig.stepping import advance
from coldloop.protocol.tick_frames import read_sensor_frame, write_sensor_frame
from tests.support import ROOT, job_of


def sampled_rig():
    job = job_of()
    rig = Rig(job.build_plant(), job.plan, job.build_controller().info)
    bind(sample, rig.state, 0, False)(0, False)
    return job, rig


def test_controller_step(benchmark):
    job, rig = sampled_rig()
    ecu = ecu_state(builtin_controller(job.plan.setup), job.plan.setup)
    assert benchmark(bind(respond, ecu, rig.state.sensor_frame), rig.state.sensor_frame) == 0


@pytest.mark.parametrize("link", [{}, {"delay_s": 0.1, "jitter_s": 0.02, "loss": 0.1}], ids=["clean", "bad"])
def test_the_observers_step_takes_under_a_hundredth_of_the_tick(link):
    """Each tick of the example by itself. The plant's twenty steps are timed with it, so this is an upper bound."""
    job = job_of({"network": link}, path=ROOT / "examples/production.toml")
    controller, setup = job.build_controller(), job.plan.setup
    rig = Rig(job.build_plant(), job.plan, controller.info)
    ecu = ecu_state(controller, setup)._replace(command_frame=rig.state.command_frame)
    run, times_ns = bind(run_ticks, rig.state, ecu, 0, 0, 0), []
    for tick in range(setup.ticks):
        began_ns = perf_counter_ns()
        assert run(ecu, tick, tick + 1, rig.declared_lag_ns) == 0
        times_ns.append(perf_counter_ns() - began_ns)
    median, p99 = np.percentile(times_ns, (50, 99)) / setup.tick_ns
    print(f"\nOf the tick: median {median:.2%}, p99 {p99:.2%}")
    assert p99 < 0.01


def test_twenty_plant_steps(benchmark):
    _, rig = sampled_rig()
    step_to, steps = bind(advance, rig.state, 0), iter(range(20, 10**9, 20))
    assert benchmark(lambda: step_to(next(steps))) == 0


def test_encode_sensor_frame(benchmark):
    sensor_frame = sampled_rig()[1].state.sensor_frame
    assert benchmark(bind(write_sensor_frame, np.zeros(4096, np.uint8), sensor_frame), sensor_frame) > 20


def test_decode_sensor_frame(benchmark):
    sensor_frame, data = sampled_rig()[1].state.sensor_frame, np.zeros(4096, np.uint8)
    assert benchmark(
        bind(read_sensor_frame, data[: write_sensor_frame(data, sensor_frame)], sensor_frame), sensor_frame
    )


def test_offline_run(benchmark):
    def prepare():
        return (OfflineLoop(job_of()), lambda *_: None, Stop()), {}

    assert benchmark.pedantic(OfflineLoop.run, setup=prepare, rounds=30).ticks == 2000
