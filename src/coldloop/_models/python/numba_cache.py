"""Keeps ``cache=True`` from running stale code.

Numba freezes the globals that a function reads and the functions that it calls, but checks only its own file.
"""

import hashlib
import pickle
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from coldloop._models.python.imports import is_user_module
from coldloop._models.user_files import digest_of, is_user_file

_FROZEN = (int, float, complex, str, bytes, tuple, np.ndarray, np.generic, type(None))


@cache
def guard_numba_cache() -> None:
    """From now on, name a user's cached functions after all their modules' files and globals."""
    caching: Any = import_module("numba.core.caching")
    usual_key = caching.Cache._index_key

    def key(self: Any, *arguments: object) -> object:
        if is_user_file(self._py_func.__code__.co_filename):
            name, stamp = f"{self._impl.filename_base}.{_state()}", self._impl.locator.get_source_stamp()
            self._cache_file = caching.IndexDataCacheFile(self._cache_path, name, stamp)
        return usual_key(self, *arguments)

    caching.Cache._index_key = key


def _state() -> str:
    digest = hashlib.sha256()
    for module in filter(is_user_module, list(sys.modules.values())):
        digest.update(digest_of(getattr(module, "__file__", None) or "").encode())
        for name, value in vars(module).items():
            with suppress(Exception):  # Nor could Numba freeze it.
                digest.update(pickle.dumps((name, value)) if isinstance(value, _FROZEN) else b"")
    return digest.hexdigest()[:16]
