import os
import shutil

from loop_base.cache import cache_folder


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
