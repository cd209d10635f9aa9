import pytest

import coldloop
from tests.support import job_of
from tests.user_models import SCENARIO, rows_in, tank, write

BASE = f"""{SCENARIO}gentle = {{ signal = "pump", max = 9 }}
[faults.leak]
kind = "offset"
signal = "level"
value = 0.1
[stimulus.level_wanted]
to = "ecu"
file = "wanted.csv"
column = "x"
"""


@pytest.fixture
def extended(tmp_path):
    """Given a scenario's text, returns its plan. Its base has a folder of its own."""
    tank(tmp_path / "rig", scenario=BASE)
    write(tmp_path / "rig/wanted.csv", "time_s,x\n0,1\n2,2\n")
    return lambda text, **overrides: (
        job_of(overrides, path=write(tmp_path / "own.toml", f'extends = "rig/tank.toml"\n{text}')).plan
    )


def test_tables_merge_at_every_depth_and_paths_stay_with_their_file(extended, tmp_path):
    plan = extended("run.duration_s = 1.5\nplant.sensors.LEVEL.bits = 10\nfaults.leak.value = 0.2\n[requirements]")
    (sensor,) = plan.setup.signals.sensors
    assert (plan.setup.ticks, plan.brief.settle_s, plan.brief.name) == (75, 1, "own")
    assert (sensor.name, sensor.high, sensor.bits, plan.faults[0].amount) == ("level", 2, 10, 0.2)
    assert len(plan.brief.requirements) == 2
    assert plan.plant.model == str(tmp_path / "rig/tank.py")
    assert "extends" not in plan.brief.scenario


def test_a_new_source_or_kind_replaces_the_old_and_false_removes(extended):
    plan = extended(
        'reference.level.steps = [[0, 2]]\nfaults.leak = { kind = "outage" }\nrequirements.gentle = false\n'
        "stimulus.level_wanted.points = [[0, 7]]"
    )
    assert [reference.values for reference in plan.setup.references] == [(2,), (7,)]
    assert (plan.faults[0].kind, len(plan.brief.requirements)) == ("outage", 1)
    plan = extended(
        "faults.leak = false\nstimulus.level_wanted = false\nrequirements.tracking.level.mean_abs_error = false"
    )
    assert (plan.faults, len(plan.setup.references), len(plan.brief.requirements)) == ((), 1, 1)


def test_a_mistake_is_blamed_on_the_file_that_has_it(extended, tmp_path):
    with pytest.raises(coldloop.InputError, match=r"own\.toml: run\.settle_s"):
        extended("run.settle_s = -1")
    write(tmp_path / "rig/tank.toml", BASE.replace("settle_s = 1", "settle_s = -1"))
    with pytest.raises(coldloop.InputError, match=r"tank\.toml: run\.settle_s"):
        extended("run.duration_s = 3")


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ('extends = "../own.toml"', r"tank\.toml: extends: .*own\.toml extends this file in turn"),
        ('extends = "none.toml"', r"tank\.toml: extends: .*none\.toml"),
        ("", r"own\.toml: extends: .*tank\.toml is empty"),
        ('extends = ["a.toml"]', "should name one scenario"),
        ('[run]\nextends = "a.toml"', r"tank\.toml: run\.extends: belongs at the top"),
    ],
)
def test_a_base_that_cannot_be_had_is_refused(extended, tmp_path, base, message):
    write(tmp_path / "rig/tank.toml", base)
    with pytest.raises(coldloop.InputError, match=message):
        extended("")


def test_a_sweep_is_not_resumed_after_its_base_has_changed(extended, processes, tmp_path):
    extended("")
    write(tmp_path / "it.toml", 'scenario = "own.toml"\ncontroller = "rig/law.py"\ngrid.faults.leak.value = [0, 0.01]')
    processes.run("sweep", "it.toml", "--out", "out")
    assert [row["status"] for row in rows_in(tmp_path / "out")] == ["passed"] * 2
    write(tmp_path / "rig/tank.toml", BASE.replace("max = 9", "max = 1"))
    assert "tank.toml" in processes.run("sweep", "it.toml", "--out", "out", status=2)


def test_a_signals_converter_replaces_the_bases(extended, tmp_path):
    extended("")
    write(tmp_path / "fine.toml", 'extends = "own.toml"\nplant.sensors.level.resolution = 0.001')
    write(tmp_path / "coarse.toml", 'extends = "fine.toml"\nplant.sensors.level.bits = 8')
    (level,) = job_of(path=tmp_path / "coarse.toml", controller=str(tmp_path / "rig/law.py")).plan.setup.signals.sensors
    assert (level.bits, level.resolution) == (8, None)
