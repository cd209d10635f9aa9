"""Builds tank_fmu.c as FMUs, and holds a trace of its calls against the standard's state machines."""

import re
import zipfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import fmpy

from coldloop._models.kinds import parse_model
from tests.compiler import cc

SOURCE = Path(__file__).parent / "models/exported/tank_fmu.c"
HEADERS = Path(fmpy.__file__).with_name("c-code")
_OUT, _IN = 'causality="output"', 'causality="input"'
_FIXED, _TUNABLE = (f'causality="parameter" variability="{when}"' for when in ("fixed", "tunable"))
_WHOLE_OUT, _WHOLE_IN = (f'{causality} variability="discrete"' for causality in (_OUT, _IN))
#: In the order of their value references: name, type, and the attributes of the variable and of its type.
VARIABLES = [
    ("time", "Real", 'causality="independent"', ""),
    ("level", "Real", f'{_OUT} initial="exact" description="Height of&#10;the water"', 'start="0.2" unit="m" min="0"'),
    ("der(level)", "Real", "", 'derivative="LEVEL"'),
    ("sum", "Real", 'initial="exact"', 'start="0"'),
    ("der(sum)", "Real", "", 'derivative="SUM"'),
    ("room", "Real", "", ""),
    ("pump", "Real", _IN, 'start="0" min="0" max="9"'),
    ("outlet.drain", "Real", _TUNABLE, 'start="0.5" min="0"'),
    ("brim", "Real", _FIXED, 'start="100" unit="m"'),
    ("dumps", "Integer", _WHOLE_OUT, ""),
    ("beats", "Integer", _WHOLE_OUT, ""),
    ("gear", "Integer", _WHOLE_IN, 'start="1" min="-1" max="6"'),
    ("gear_out", "Integer", _WHOLE_OUT, 'min="-1" max="6"'),
    ("open", "Boolean", _WHOLE_IN, 'start="true"'),
    ("open_out", "Boolean", _WHOLE_OUT, ""),
    ("mode", "Enumeration", _WHOLE_IN, 'declaredType="Mode" start="1"'),
    ("mode_out", "Enumeration", _WHOLE_OUT, 'declaredType="Mode"'),
    ("label", "String", _FIXED, 'start=""'),
    ("label_length", "Integer", _WHOLE_OUT, ""),
    ("error", "Real", _IN, 'start="0" unit="m"'),
    ("pi.Kp", "Real", _TUNABLE, 'start="4" min="0"'),
    ("pi.Ki", "Real", _FIXED, 'start="0"'),
    ("command", "Real", _OUT, ""),
    *((name, "Real", _FIXED, 'start="1e9"') for name in ("end_at", "fail_at")),
    ("fail_with", "Integer", _FIXED, 'start="3"'),
    ("warn_at", "Real", _FIXED, 'start="1e9"'),
    ("own_step", "Real", _FIXED, 'start="0"'),
    *((name, "Real", "", "") for name in ("start", "stop", "tolerance")),
    ("heat", "Real", _IN, 'start="0" unit="K"'),
    ("heat_out", "Real", _OUT, 'unit="K"'),
    *((name, "Real", _FIXED, 'start="0"') for name in ("bad_slope", "bad_indicator")),
]
_ONLY_FMI3 = """
<Float32 name="narrow" valueReference="35" causality="input" start="0"/>
<Float32 name="narrow_out" valueReference="36" causality="output"/>
<UInt64 name="n" valueReference="37" causality="structuralParameter" variability="fixed" start="3" max="8"/>
<Float64 name="u" valueReference="38" causality="input" start="1 2 3"><Dimension valueReference="37"/></Float64>
<Float64 name="gains" valueReference="46" causality="parameter" variability="tunable" start="1 2 3">
<Dimension valueReference="37"/></Float64>
<Float64 name="y" valueReference="54" causality="output"><Dimension valueReference="37"/></Float64>
"""
_ITEMS = '<Item name="Idle" value="1"/><Item name="Fill" value="2"/><Item name="Flush" value="5"/>'
_FILES = '<SourceFiles><File name="tank.c"/><File name="unused.c"/></SourceFiles>'
FREE_STEP = 'canHandleVariableCommunicationStepSize="true"'


def _description(version, solver, experiment, has_sources):
    variables = ""
    for reference, (name, kind, own, typed) in enumerate(VARIABLES):
        typed = typed.replace("LEVEL", str(4 - version)).replace("SUM", str(6 - version))
        head, kind3 = f'name="{name}" valueReference="{reference}" {own}', {"Real": "Float64", "Integer": "Int32"}
        if version == 2:
            variables += f"<ScalarVariable {head}><{kind} {typed}/></ScalarVariable>"
        else:
            variables += f"<{kind3.get(kind, kind)} {head} {typed}/>"
    if version == 2:
        top, types = (
            'guid="tank" numberOfEventIndicators="1"',
            f"<SimpleType name='Mode'><Enumeration>{_ITEMS}</Enumeration></SimpleType>",
        )
        structure = '<Derivatives><Unknown index="3"/><Unknown index="5"/></Derivatives>'
    else:
        top, types = 'instantiationToken="tank"', f"<EnumerationType name='Mode'>{_ITEMS}</EnumerationType>"
        structure = "".join(f'<ContinuousStateDerivative valueReference="{reference}"/>' for reference in (2, 4))
        variables, structure = variables + _ONLY_FMI3, structure + '<EventIndicator valueReference="5"/>'
    files, completes = _FILES * (has_sources and version == 2), 'needsCompletedIntegratorStep="true"' * (version == 3)
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {top}>'
        f'<ModelExchange modelIdentifier="tank" {completes}>{files}</ModelExchange>'
        + f'<CoSimulation modelIdentifier="tank" {solver}>{files}</CoSimulation>'
        * (solver is not None)
        + f"<TypeDefinitions>{types}</TypeDefinitions><DefaultExperiment {experiment}/>"
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build_description(*builds):
    """Each is a platform, or none, and one definition."""
    text = '<fmiBuildDescription fmiVersion="3.0">'
    for platform, definition in builds:
        name, value = definition.split("=")
        text += '<BuildConfiguration modelIdentifier="tank"' + f' platform="{platform}"' * bool(platform)
        text += '><SourceFileSet><SourceFile name="tank.c"/><SourceFile name="unused.c"/>'
        text += f'<PreprocessorDefinition name="{name}" value="{value}"/></SourceFileSet></BuildConfiguration>'
    return text + "</fmiBuildDescription>"


def with_units(heat, declared):
    """An ``edit`` that gives the heat a unit, and declares units with the attributes of their BaseUnit."""
    units = "".join(f'<Unit name="{name}"><BaseUnit {base}/></Unit>' for name, base in declared.items())
    definitions = f"<UnitDefinitions>{units}</UnitDefinitions><TypeDefinitions>"
    return lambda text: text.replace('unit="K"', f'unit="{heat}"').replace("<TypeDefinitions>", definitions)


def compile_library(target, *arguments):
    strict = ["-O2", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off", "-shared", "-fPIC"]
    return cc(target, *strict, *arguments, "-lm")


@cache
def _sources(version):
    """The standard wants every function to be there, so a second file has those that the first lacks."""
    source = f"#define FMI {version}\n{SOURCE.read_text()}"
    declared = re.findall(rf"FMI{version}_Export \w+\s+(\w+);", (HEADERS / f"fmi{version}Functions.h").read_text())
    binary = _binary((source,))
    absent = [name for name in declared if b"\0%s\0" % name.encode() not in binary]
    return source, "".join(
        f'int no_{name}(void) __asm__("{name}");\nint no_{name}(void) {{ return 3; }}\n' for name in absent
    )


@cache
def _binary(sources, linked=()):
    with TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("tank.c", "unused.c")[: len(sources)]]
        for file, text in zip(files, sources, strict=True):
            file.write_text(text)
        return compile_library(Path(folder, "tank.so"), "-O0", f"-I{HEADERS}", *files, *linked).read_bytes()


def tank_fmu(
    path, version=2, solver=FREE_STEP, experiment="", form="binary", linked=(), edit=lambda text: text, builds=None
):
    """``solver`` has the attributes of its co-simulation, or is None. ``form`` is binary, sources or a platform."""
    sources = _sources(version)
    builds = builds or build_description(("", "WITH_PREFIX=1")) * (version - 2)
    with zipfile.ZipFile(path, "w") as fmu:
        fmu.writestr("modelDescription.xml", edit(_description(version, solver, experiment, form == "sources")))
        if form == "sources":
            for name, text in (
                *zip(("tank.c", "unused.c"), sources, strict=True),
                *[("buildDescription.xml", builds)] * bool(builds),
            ):
                fmu.writestr(f"sources/{name}", text)
        else:
            own = fmpy.platform if version == 2 else fmpy.platform_tuple
            fmu.writestr(f"binaries/{own if form == 'binary' else form}/tank.so", _binary(sources, linked))
    return path


#: Each call as a letter: S and G for setting and getting a variable, and x for the functions of continuous time.
_LETTERS = {
    **{"Instantiate": "I", "SetDebugLogging": "", "SetupExperiment": "", "Terminate": "T", "FreeInstance": "F"},
    **{
        "EnterConfigurationMode": "<",
        "ExitConfigurationMode": ">",
        "EnterInitializationMode": "(",
        "ExitInitializationMode": ")",
    },
    **{
        "DoStep": "D",
        "GetBooleanStatus": "",
        "GetRealStatus": "",
        "EnterEventMode": "E",
        "EnterContinuousTimeMode": "C",
    },
    **{"NewDiscreteStates": "N", "UpdateDiscreteStates": "N", "CompletedIntegratorStep": "c"},
    **dict.fromkeys(("SetTime", "SetContinuousStates", "GetDerivatives", "GetContinuousStateDerivatives"), "x"),
    **dict.fromkeys(("GetContinuousStates", "GetNominalsOfContinuousStates", "GetEventIndicators"), "x"),
}
_START = r"I(<S+>)?[SG]*\([SG]*\)"
#: What the standard allows between instantiation and termination. A step never reads what was just written; an
#: event always settles, and follows a completed step or another event.
LIVES = {"co-simulation": _START + r"G*(S*DG*)*", "model-exchange": _START + r"N+C[xG]*(c[xG]*|ES*N+C[xG]*)*(ES*N+G*)?"}


def calls_in(trace, side):
    names = [line.split()[1] for line in trace.read_text().splitlines() if line.startswith(side)]
    return "".join(_LETTERS[name] if name in _LETTERS else {"Set": "S", "Get": "G"}[name[:3]] for name in names)


def describe(model, options, must_link=True):
    return parse_model(model, "plant").describe(options, must_link)
