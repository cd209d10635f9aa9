"""A run depends only on its files as they are now."""

import os
import subprocess
import sys

import pytest

import coldloop
from tests.support import PATIENCE_S, assert_same_columns, free_address, summary_in
from tests.user_models import LAW, c_law, tank, write

pytestmark = pytest.mark.slow


def status_of(folder, scenario, controller, mode="offline"):
    run = coldloop.run(scenario, mode=mode, controller=controller, out=folder / mode, overwrite=True)
    return run.summary["status"]


def edit_unseen(path, old, new):
    """As two saves within a second: the size and the time stay."""
    facts = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(facts.st_atime_ns, facts.st_mtime_ns))


@pytest.mark.parametrize(
    ("file", "old", "new"), [("law.py", "gain = 4", "gain = 0"), ("tank.py", "0.5 *", "9.5 *"), ("edited.py", "1", "0")]
)
def test_a_second_run_in_one_process_sees_an_edit(tmp_path, file, old, new):
    scenario, law = tank(tmp_path, law_top="import edited", law="gain *= edited.SCALE")
    write(tmp_path / "edited.py", "SCALE = 1")
    assert status_of(tmp_path, scenario, law) == "passed"
    edit_unseen(tmp_path / file, old, new)
    assert status_of(tmp_path, scenario, law) == "failed"


def test_a_cached_numba_function_follows_an_edit_of_what_it_calls(tmp_path):
    cached = "from numba import njit\n@njit(cache=True)\ndef gain_of(): return {}\n"
    files = tank(tmp_path, law_top="import helper\n" + cached.format("helper.gain_of()"), law="gain = gain_of()")
    for gain, status in ((4, "passed"), (0, "failed")):
        write(tmp_path / "helper.py", cached.format(gain))
        assert status_of(tmp_path, *files) == status


def test_an_ecu_that_stays_loads_its_library_afresh_for_each_run(processes, tmp_path):
    (scenario, _), address = tank(tmp_path), free_address()
    ecu = processes.start("ecu", "--plant", address, "--stay", "--controller", c_law(tmp_path))
    processes.await_output(ecu, "Looking for the plant")
    for gain, status in ((4, "passed"), (0, "failed")):
        c_law(tmp_path, gain)
        plant = processes.start("plant", scenario, "--bind", address, "--mode", "lockstep", "--wait-for-monitor")
        processes.start("monitor", "--plant", address, "--out", status).wait(PATIENCE_S)
        processes.finish(plant)
        assert summary_in(tmp_path / status)["status"] == status


def test_plant_and_controller_each_have_their_own_modules_also_those_named_like_ours(compiled, tmp_path):
    for side, value in (("plant", 0.5), ("law", 3)):
        for name in ("params", "adc", "protocol/__init__", "late"):
            write(tmp_path / side / f"{name}.py", f"VALUE = {value}")
    top = "import adc, params\nfrom protocol import VALUE"
    check = "import late, protocol; assert adc.VALUE == params.VALUE == protocol.VALUE == VALUE == late.VALUE == {}"
    scenario, _ = tank(tmp_path / "plant", plant_top=top, plant=check.format(0.5))
    _, law = tank(tmp_path / "law", law_top=top, law=check.format(3))
    assert [status_of(tmp_path, scenario, law, mode) for mode in ("offline", "lockstep")] == ["passed"] * 2
    assert_same_columns(coldloop.load(tmp_path / "offline"), coldloop.load(tmp_path / "lockstep"))


def test_one_module_that_both_sides_import_is_no_back_channel(tmp_path):
    write(tmp_path / "common.py", "level = None")
    files = tank(tmp_path, "common.level = self.level", "assert common.level is None", "import common", "import common")
    assert status_of(tmp_path, *files) == "passed"


def test_a_module_named_like_ours_wins_in_a_folder_that_the_code_adds_and_a_library_is_not_hidden(tmp_path):
    write(tmp_path / "lib/protocol.py", "GAIN = 4")
    write(tmp_path / "json.py", "raise SystemExit('not the library')")
    top = f"import sys\nsys.path.insert(0, '{tmp_path}/lib')\nimport json, protocol"
    assert status_of(tmp_path, *tank(tmp_path, law_top=top, law="gain = json.loads(str(protocol.GAIN))")) == "passed"


def test_a_scripts_own_modules_may_be_named_like_our_parts(compiled, tmp_path):
    for name in ("adc", "protocol", "bench", "plant_server", "ecu_client"):
        write(tmp_path / f"{name}.py", "MINE = True")
    text = "import coldloop, protocol\nprint(protocol.MINE, coldloop.run(mode='offline').summary['status'])"
    done = subprocess.run([sys.executable, write(tmp_path / "script.py", text)], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"True", b"passed"], done.stderr


@pytest.mark.parametrize("spec", ["mine/laws/level.py", "mine.laws.level:Controller", "mine:Controller"])
def test_a_controller_and_a_plant_inside_a_package_load(tmp_path, monkeypatch, spec):
    scenario, _ = tank(tmp_path / "mine", plant_top="from . import gains")
    write(tmp_path / "mine/__init__.py", "from .laws.level import Controller")
    write(tmp_path / "mine/gains.py", "P = 2")
    write(tmp_path / "mine/laws/__init__.py", "")
    top = "from ..gains import P\nimport mine.gains\n"
    write(tmp_path / "mine/laws/level.py", top + LAW.replace("EXTRA", "gain = P * mine.gains.P"))
    monkeypatch.chdir(tmp_path)
    assert status_of(tmp_path, scenario, spec) == "passed"


def test_a_users_package_may_have_the_name_of_a_library_that_the_plant_uses(processes, tmp_path):
    tank(tmp_path / "rig", plant_top="import scipy", plant="import scipy; assert scipy.__version__")
    write(tmp_path / "ecu/scipy/__init__.py", "P = 4")
    law = write(tmp_path / "ecu/scipy/law.py", LAW.replace("EXTRA", "import scipy; gain = scipy.P"))
    write(tmp_path / "s.toml", f"scenario = 'rig/tank.toml'\ncontroller = '{law}'\ngrid.run.seed = [0, 1, 2]")
    assert "3 OF 3 PASSED" in processes.run("sweep", "s.toml", "--jobs", 1)


def test_a_script_can_name_a_class_of_its_own_or_a_module_on_its_path(tmp_path):
    tank(tmp_path / "parts")
    calls = """
import coldloop, sys
sys.path.append("parts")
for spec in ("__main__:Controller", "law:Controller"):
    print(coldloop.run("parts/tank.toml", mode="offline", controller=spec).summary["status"])
"""
    script = write(tmp_path / "script.py", LAW.replace("EXTRA", "pass") + calls)
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.stdout.split() == ["passed", "passed"], done.stderr


def test_a_pool_of_processes_can_call_a_function_of_the_models_own_file(processes, tmp_path):
    top = "import multiprocessing\ndef design(): return 4\ndef designed():\n"
    top += " with multiprocessing.get_context('spawn').Pool(1) as pool: return pool.apply_async(design).get(20)\n"
    scenario, law = tank(tmp_path, law="gain = self.gain = getattr(self, 'gain', 0) or designed()", law_top=top)
    assert "PASSED" in processes.run("run", scenario, "--controller", law, "--mode", "offline")
