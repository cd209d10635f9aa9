"""The kernels, one by one. Each figure includes the call from Python, which a tick does not make."""

import numpy as np

from coldloop._launch.offline_loop import OfflineLoop
from ecu_client.answering import ecu_state, respond
from ecu_client.controllers.builtin import builtin_controller
from loop_base.jit import bind
from loop_base.stop import Stop
from plant_server.rig.rig import Rig
from plant_server.rig.sampling import sample
from plant_server.rig.stepping import advance
from protocol.tick_frames import read_question, write_question
from tests.support import job_of


def sampled_rig():
    job = job_of()
    rig = Rig(job.build_plant(), job.plan, job.build_controller().info)
    bind(sample, rig.state, 0, False)(0, False)
    return job, rig


def test_controller_step(benchmark):
    job, rig = sampled_rig()
    ecu = ecu_state(builtin_controller(job.plan.setup), job.plan.setup)
    assert benchmark(bind(respond, ecu, rig.state.question), rig.state.question) == 0


def test_twenty_plant_steps(benchmark):
    _, rig = sampled_rig()
    step_to, steps = bind(advance, rig.state, 0), iter(range(20, 10**9, 20))
    assert benchmark(lambda: step_to(next(steps))) == 0


def test_encode_sensor_frame(benchmark):
    question = sampled_rig()[1].state.question
    assert benchmark(bind(write_question, np.zeros(4096, np.uint8), question), question) > 20


def test_decode_sensor_frame(benchmark):
    question, data = sampled_rig()[1].state.question, np.zeros(4096, np.uint8)
    assert benchmark(bind(read_question, data[: write_question(data, question)], question), question)


def test_offline_run(benchmark):
    def prepare():
        return (OfflineLoop(job_of()), lambda *_: None, Stop()), {}

    assert benchmark.pedantic(OfflineLoop.run, setup=prepare, rounds=30).ticks == 2000
