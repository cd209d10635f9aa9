import zipfile

import fmpy
import pytest

import coldloop
from tests.fmus import compile_library, tank_fmu
from tests.user_models import write

PLANT = '[run]\nduration_s = 0.1\n[plant]\nmodel = "tank.fmu"\nsensors.level = { high = 2 }\nactuators.pump = {}\n'
WIRING = '[controller]\ninputs.error = "level"\noutputs.pump = "command"\n'
#: It leaves a file if it is loaded.
USER = """
#include <stdio.h>
double helper(void);
double use(void) { return helper(); }
__attribute__((constructor)) static void loaded(void) { fclose(fopen("loaded", "w")); }
"""
FORMS = {
    "generated": "double pump; void law_initialize(void) {} void law_step(void) {}",
    "coldloop.h": "int coldloop_start(void) { return 0; } int coldloop_step(void) { return 0; }",
}


def library(path, text, *flags):
    path.parent.mkdir(exist_ok=True)
    return compile_library(path, "-g", write(path.with_suffix(".c"), text), f"-L{path.parent}", *flags)


def with_bundled(path, libraries, linked):
    with zipfile.ZipFile(tank_fmu(path, linked=linked), "a") as fmu:
        for file in libraries:
            fmu.write(file, f"binaries/{fmpy.platform}/{file.name}")


@pytest.mark.parametrize("form", [*FORMS, "fmu"])
def test_check_finds_an_undefined_symbol_without_loading_the_library(cli, tmp_path, form):
    write(tmp_path / "s.toml", PLANT)
    if form == "fmu":
        tank_fmu(tmp_path / "tank.fmu", linked=(write(tmp_path / "user.c", USER),))
        assert "tank.fmu: lacks helper. Build it again" in cli("check", "s.toml", status=2)
        assert "Wrote tank.toml" in cli("init", "tank.fmu", status=2)
    else:
        tank_fmu(tmp_path / "tank.fmu")
        library(tmp_path / "law.so", USER + FORMS[form])
        assert "law.so: lacks helper. Build it again" in cli("check", "s.toml", "--controller", "law.so", status=2)
        library(tmp_path / "law.so", USER + FORMS[form] + "double helper(void) { return 1; }")
        cli("check", "s.toml", "--controller", "law.so")
    assert not (tmp_path / "loaded").exists()


def test_check_follows_the_libraries_that_one_needs(cli, tmp_path, monkeypatch):
    def check(status):
        (tmp_path / "law.so").touch()
        return cli("check", "--controller", "law.so", status=status)

    def helper(version, text="double helper(void) { return 1; }"):
        script = write(tmp_path / "versions", f"{version} {{ global: *; }};")
        library(tmp_path / "lib/libhelper.so", text, f"-Wl,--version-script={script}")

    helper("HELPER_2")
    library(tmp_path / "law.so", USER + FORMS["coldloop.h"], f"-L{tmp_path}/lib", "-lhelper")
    assert "needs the system library libhelper.so" in check(2)
    with monkeypatch.context() as patch:
        patch.setenv("LD_LIBRARY_PATH", str(tmp_path / "lib"))
        check(0)
    library(tmp_path / "law.so", USER + FORMS["coldloop.h"], f"-L{tmp_path}/lib", "-lhelper", "-Wl,-rpath,$ORIGIN/lib")
    check(0)
    helper("HELPER_2", "double deeper(void); double helper(void) { return deeper(); }")
    assert "lacks deeper" in check(2)
    helper("HELPER_1")
    assert "needs HELPER_2, which is newer" in check(2)
    assert not (tmp_path / "loaded").exists()


def test_check_passes_what_the_loader_would_and_no_more(cli, tmp_path):
    lenient = """
        extern int absent __attribute__((weak));
        int Py_IsInitialized(void);
        int use(void) { return &absent ? absent : Py_IsInitialized(); }
    """
    library(tmp_path / "law.so", lenient + FORMS["coldloop.h"], "-Wl,-u,never_used")
    cli("check", "--controller", "law.so")
    library(tmp_path / "law.so", "int coldloop_step(void) { return 0; }")
    assert "has no function coldloop_start" in cli("check", "--controller", "law.so", status=2)
    write(tmp_path / "law.so", "version https://git-lfs")
    assert "is not a Linux shared library" in cli("check", "--controller", "law.so", status=2)


def test_an_fmu_gets_the_libraries_beside_its_binary(simulate, tmp_path, scratch):
    """One has a SONAME and one has none. The first is needed only by the second."""
    folder = tmp_path / "lib"
    deep = library(folder / "libdeep.so", "double deep(void) { return 0.75; }", "-Wl,-soname,libdeep.so")
    near = library(folder / "libnear.so", "double deep(void); double near(void) { return 2 * deep(); }", "-ldeep")
    header = write(tmp_path / "near.h", "double near(void);")
    linked = ("-include", header, "-DFIRST_LEVEL=near()", f"-L{folder}", "-lnear")
    with_bundled(tmp_path / "tank.fmu", [deep, near], linked)
    assert simulate(PLANT + WIRING, "tank.fmu").data["level"][0] == 1.5
    assert list(scratch.iterdir()) == []

    library(deep, "double deep(void) { return 0.5; }", "-Wl,-soname,libdeep.so")
    with_bundled(tmp_path / "law.fmu", [deep, near], linked)
    with pytest.raises(coldloop.InputError, match=r"has another libdeep.so than \w+.fmu has.*--mode lockstep"):
        simulate(PLANT + WIRING, "law.fmu")
    with_bundled(tmp_path / "tank.fmu", [near], linked)
    with pytest.raises(coldloop.InputError, match=r"needs the system library libdeep\.so"):
        simulate(PLANT)
