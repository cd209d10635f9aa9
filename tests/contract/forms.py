"""The oven and its controller in every form that coldloop takes. A new form is one function and one line here."""

import re
import shutil
import zipfile
from collections.abc import Callable
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import fmpy

from tests.boards import INCLUDE, DeskBoard, terminal
from tests.fmus import HEADERS, compile_library

MODELS = Path(__file__).with_name("models")
#: Each broken twin, and by side the requirement that it must break. A moving one runs away with Wear, or with Kp.
TWINS = {
    "gain": {"plant": "holds", "controller": "holds"},
    "swapped": {"plant": "holds", "controller": "holds"},
    "late": {"plant": "drains.within_s", "controller": "stops.within_s"},
    "moving": {"plant": "wear", "controller": "gain"},
}
#: In the order of their value references: name, type, and causality in the plant and in the controller.
_FMU_VARIABLES = [
    *(
        (name, kind, "output", "input")
        for name, kind in (("T_oil", "Real"), ("Stage", "Integer"), ("alarm", "Boolean"))
    ),
    *((name, kind, "input", "output") for name, kind in (("Q_heat", "Real"), ("pump", "Real"), ("Run", "Boolean"))),
    *(("Flow", "Real", "output", ""), ("Load", "Real", "parameter", ""), ("Wear", "Real", "parameter", "")),
    *(("T_oil_ref", "Real", "", "input"), ("Sum", "Real", "", "output")),
    *(("Kp", "Real", "", "parameter"), ("Ki", "Real", "", "parameter")),
]


class Form(NamedTuple):
    #: Given an empty folder, a side and a twin, returns a context with the model as a user would name it.
    build: Callable
    sides: tuple = ("plant", "controller")
    #: What a scenario must say otherwise for a plant in this form.
    overrides: dict = {}  # noqa: RUF012
    #: Whether the model can move its own parameter or tunable.
    can_move: bool = True


def _python(file, folder, side, twin):
    (folder / "oven.py").write_text((MODELS / "oven.py").read_text().replace('TWIN = ""', f'TWIN = "{twin}"'))
    if file != "oven.py":
        shutil.copy(MODELS / file, folder)
    return nullcontext(f"{folder / file}:{side.capitalize()}")


def _flags(side, twin):
    return [f"-DTWIN={twin.upper() or 'WHOLE'}", f"-I{MODELS}", *["-DPLANT"] * (side == "plant")]


def _c(folder, side, twin):
    flags = *_flags(side, twin), f"-I{INCLUDE}", "-DON_A_BOARD=0"
    return nullcontext(str(compile_library(folder / "law.so", MODELS / "law.c", *flags)))


def _generated(folder, side, twin):
    return nullcontext(str(compile_library(folder / "oven.so", MODELS / "generated.c", "-g", *_flags(side, twin))))


@contextmanager
def _board(folder, side, twin):
    with terminal(
        DeskBoard(MODELS / "law.c", folder, *_flags(side, twin), "-DON_A_BOARD=1", "-DCOLDLOOP_SERIAL_BYTES=4096")
    ) as port:
        yield f"serial:{port}"


def _fmu(folder, side, twin):
    version, source = 2 if side == "plant" else 3, MODELS / "fmu.c"
    declared = re.findall(rf"FMI{version}_Export \w+\s+(\w+);", (HEADERS / f"fmi{version}Functions.h").read_text())
    rest = folder / "rest.c"  # The standard wants every function to be there. These have nothing to do.
    idle = [name for name in declared if not re.search(rf"\b{name}\b", source.read_text())]
    rest.write_text("".join(f"int {name}(void) {{ return 0; }}\n" for name in idle))
    library = compile_library(folder / "oven.so", source, rest, f"-I{HEADERS}", *_flags(side, twin))
    with zipfile.ZipFile(folder / "oven.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", _description(version))
        fmu.write(library, f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/oven.so")
    return nullcontext(str(folder / "oven.fmu"))


def _description(version):
    variables = ""
    for reference, (name, kind, *causalities) in enumerate(_FMU_VARIABLES):
        if causality := causalities[version - 2]:
            when = "tunable" if causality == "parameter" else "continuous" if kind == "Real" else "discrete"
            head = f'name="{name}" valueReference="{reference}" causality="{causality}" variability="{when}"'
            start = 'start="0"' * (causality != "output")
            kind3 = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            variables += (
                f"<ScalarVariable {head}><{kind} {start}/></ScalarVariable>"
                if version == 2
                else f"<{kind3} {head} {start}/>"
            )
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="oven" guid="oven" instantiationToken="oven">'
        '<CoSimulation modelIdentifier="oven" canHandleVariableCommunicationStepSize="true"/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )


FORMS = {
    "python": Form(partial(_python, "oven.py")),
    "numba": Form(partial(_python, "oven_numba.py")),
    "c": Form(_c, sides=("controller",)),
    "fmu": Form(_fmu),
    "generated": Form(_generated),
    "control": Form(
        partial(_python, "oven_control.py"),
        overrides={"plant.parameters.temperature": 20, "plant.outputs.Wear": {}},
        can_move=False,
    ),
    "board": Form(_board, sides=("controller",)),
}


def model(folder, side, form, twin=""):
    (folder := folder / f"{side}-{form}-{twin}").mkdir(exist_ok=True)
    return FORMS[form].build(folder, side, twin)
