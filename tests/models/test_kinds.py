"""What ``--controller`` and ``plant.model`` name is read once, into a value of its kind."""

import pytest

import coldloop
from coldloop._models.python.kind import PythonSpec
from coldloop.ecu_client.choice import parse_controller
from coldloop.ecu_client.drivers.serial.address import BoardAddress
from tests.support import job_of
from tests.user_models import c_law, tank


@pytest.mark.parametrize("text", ["nosuchbus:vcan0", "can:socketcan:can0", "qemu:firmware.elf", "law.m", "law", ""])
def test_an_unknown_kind_is_refused_with_the_list(cli, tmp_path, text):
    scenario, _ = tank(tmp_path / "models")
    output = " ".join(cli("run", scenario, "--controller", text, status=2).split())
    assert "FILE.py, FILE.py:NAME, MODULE:NAME, FILE.fmu, FILE.so, FILE.so:NAME or serial:PORT" in output
    assert not (tmp_path / "runs").exists()


def test_a_plant_is_no_board(tmp_path):
    with pytest.raises(coldloop.InputError, match=r"plant.model: .*no kind of plant.*FILE.so:NAME\.$"):
        job_of({"plant.model": "serial:/dev/ttyACM0"}, path=tank(tmp_path)[0])


def test_each_form_becomes_a_value_of_its_kind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank(tmp_path)
    assert parse_controller("law:Controller") == PythonSpec(str(tmp_path / "law.py"), "Controller")
    assert parse_controller("Serial:/dev/ttyACM0@9600") == parse_controller("serial:/dev/ttyACM0", 9600)
    assert parse_controller("serial:COM3") == BoardAddress("COM3", 115_200)
    library = c_law(tmp_path)
    assert [type(parse_controller(text)).__name__ for text in (str(library), "law.so:law")] == [
        "LibrarySpec",
        "GeneratedSpec",
    ]
