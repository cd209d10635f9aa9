import re
import subprocess

import numpy as np
import pytest

import coldloop
from coldloop._engine.signals import ACTUATORS, DSMC_DIAGNOSTICS
from coldloop.protocol.messages import word_names
from tests.boards import DSMC, library_of
from tests.support import ROOT, free_address, simulate

LOSS = {"faults.loss": {"kind": "loss", "probability": 0.1}, "run.duration_s": 10}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("both", "built_in", "in_c"),
    [
        ({}, {}, {}),
        (LOSS, {"beta.air": 0.3, "rho.fuel": 1e-5}, {"beta_air": 0.3, "rho_fuel": 1e-5}),
        ({"run.tick_s": 0.08}, {"adaptive": False, "phi0.speed": 0.9}, {"adaptive": False, "phi0_speed": 0.9}),
    ],
)
def test_with_doubles_the_c_dsmc_gives_every_word_of_dsmc2(tmp_path, both, built_in, in_c):
    (source := tmp_path / "wide.c").write_text(re.sub(r"(?<=\d)f\b", "", DSMC.read_text().replace("float", "double")))
    expected = simulate(both | {f"controller.{key}": value for key, value in built_in.items()})[0]
    overrides = both | {f"controller.settings.{key}": value for key, value in in_c.items()}
    run = coldloop.run(
        mode="offline", out=tmp_path / "run", controller=library_of(source, tmp_path), overrides=overrides
    )
    for name in word_names(ACTUATORS):
        np.testing.assert_array_equal(run[name], expected[name])
    for quantity in DSMC_DIAGNOSTICS:
        assert run.units[quantity.name] == quantity.unit
        np.testing.assert_allclose(run[quantity.name], expected[quantity.name], rtol=1e-5, atol=1e-3)


@pytest.mark.slow
def test_the_c_ecu_gives_the_dsmc_its_preview(processes, tmp_path):
    if subprocess.run(
        ["sh", "-c", "pkg-config libzmq zlib && (pkg-config msgpack || pkg-config msgpack-c)"]
    ).returncode:
        pytest.skip("needs pkg-config, libzmq3-dev, libmsgpack-dev and zlib1g-dev")
    build = ["make", "-sC", ROOT / "examples/c_ecu", f"CONTROLLER={DSMC}", f"OUT={tmp_path / 'ecu'}"]
    subprocess.run(build, check=True)
    overrides, address = {"run.duration_s": 6}, free_address()
    coldloop.run(mode="offline", out=tmp_path / "run", controller=library_of(DSMC, tmp_path), overrides=overrides)
    replay = processes.start("replay", "run", "--bind", address)
    with subprocess.Popen([tmp_path / "ecu", address]) as ecu:
        try:
            assert "SAME" in processes.finish(replay)
        finally:
            ecu.kill()
