import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from coldloop._base import cache
from coldloop._base.cache import cache_folder
from tests.support import ROOT

PACKAGE = ROOT / "src/coldloop"
LIST_LOADED = """
import sys
from importlib import import_module
for name in sys.argv[1:]:
    import_module(name)
print(*(module.__file__ for module in list(sys.modules.values()) if getattr(module, "__file__", None)), sep="\\n")
"""


@pytest.fixture
def recompiles(tmp_path, monkeypatch):
    """Tells whether an edit of a source, in a copy of them all, changes the cache's folder."""
    shutil.copytree(PACKAGE, tmp_path / "coldloop", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "coldloop/protocol").rename(tmp_path / "protocol")
    (tmp_path / "coldloop/protocol").symlink_to("../protocol")
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "coldloop/_base/cache.py"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def after_editing(source):
        before = cache_folder.__wrapped__()
        with (tmp_path / "coldloop" / source).open("a") as file:
            file.write("EDITED = 1\n")
        return cache_folder.__wrapped__() != before

    return after_editing


def test_an_edit_of_any_source_that_is_run_to_define_a_kernel_changes_the_folder(recompiles):
    walk = os.walk(PACKAGE, followlinks=True)
    sources = [Path(folder, name) for folder, _, names in walk for name in names if name.endswith(".py")]
    marks = ("\n@kernel", "\n@inner", " address_of(_")
    definers = [path for path in sources if any(mark in path.read_text(encoding="utf-8") for mark in marks)]
    names = (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in definers)
    loaded = subprocess.check_output([sys.executable, "-c", LIST_LOADED, *names], text=True).splitlines()
    ours = {Path(file).relative_to(PACKAGE).as_posix() for file in loaded if Path(file).is_relative_to(PACKAGE)}
    assert {"protocol/frames.py", "plant_server/rig/state.py"} < ours
    assert [source for source in sorted(ours) if not recompiles(source)] == []


def test_an_edit_far_from_the_kernels_compiles_nothing(recompiles):
    far = ("_cli/loop_commands.py", "_logs/units.py", "_results/verdict.py", "_monitor/live.py")
    assert not any(map(recompiles, far))


def test_a_damaged_cache_is_compiled_again_and_the_user_is_told(processes, default_run, tmp_path):
    copy = shutil.copytree(cache_folder(), tmp_path / "cache/coldloop" / cache_folder().name)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    for pattern, size in (
        ("engine._step-*.nbi", 0),
        ("engine._observe-*.nbc", 500),
        ("stepping.oldest_open_tick-*.nbc", 0),
        ("dsmc._step-*.nbi", 40),
    ):
        for path in (paths := list(copy.rglob(pattern))):
            path.write_bytes(path.read_bytes()[:size])
        assert paths
    command = ("run", "--mode", "lockstep", "--set", "run.duration_s=1")
    assert processes.run(*command, env=environment).count("Compiling for this host") == 1
    assert "Compiling" not in processes.run(*command, env=environment)
