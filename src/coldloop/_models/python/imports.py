"""Gives each user's model its own modules, as if it had the process to itself.

Offline, a plant and a controller share a process, and each may have a ``params.py``. So a model's modules stand in
``sys.modules`` only while it is that model's turn.
"""

import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from itertools import takewhile
from pathlib import Path
from types import CodeType, ModuleType
from typing import TypeVar, cast

from coldloop._models.user_files import OUR_FOLDER, is_library_folder, is_user_file

_Given = TypeVar("_Given")
_Result = TypeVar("_Result")


class UserImports:
    """The modules of one model. ``source`` is its file or its module's name."""

    #: Whose modules are in ``sys.modules`` now.
    current: "UserImports | None" = None

    def __init__(self, source: str) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._source, self._hidden = source, dict[str, ModuleType]()
        self._file = Path(source).resolve() if source.lower().endswith(".py") else None
        self._package: list[str] = []
        folders = []
        if self._file:
            root = self._file.parent
            while (root / "__init__.py").is_file() and root.name.isidentifier():
                self._package, root = [root.name, *self._package], root.parent
            self._root, folders = str(root), [str(self._file.parent), str(root)]
        # The model's folder does not hide a library: a file named control.py must still find python-control.
        libraries = [entry for entry in sys.path if entry == OUR_FOLDER or is_library_folder(entry)]
        others = [entry for entry in sys.path if entry not in libraries]
        # The folder above comes last, for a package that has no __init__.py.
        self._path = [*libraries, *folders, *others, *(str(Path(folder).parent) for folder in folders[:1])]
        self._outer_path, self._newest = sys.path, ""
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)

    def load(self) -> ModuleType:
        """Import the model's module from its source as that is now."""
        with self.turn():
            if self._file is None:
                return importlib.import_module(self._source)
            if self._package and self._imports_its_package():
                inner = [] if self._file.stem == "__init__" else [self._file.stem]
                return importlib.import_module(".".join([*self._package, *inner]))
            stem, file = self._file.stem, str(self._file)
            # Its plain name, where that is free, lets a pool's processes import it. Numba's caches may hold the other.
            is_free = stem.isidentifier() and stem not in sys.modules and getattr(find_spec(stem), "origin", "") == file
            names = [stem] * is_free + [f"coldloop_user_{stem}"]
            # It counts as a package, so that it can import its neighbours with a leading dot too.
            loader = _FromSource(names[0], file)
            spec = spec_from_file_location(
                names[0], file, loader=loader, submodule_search_locations=[str(self._file.parent)]
            )
            assert spec is not None
            module = module_from_spec(spec)
            for name in names:
                sys.modules[name] = self.modules[name] = module
            loader.exec_module(module)
            return module

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Run the model's code in the block."""
        self._enter()
        try:
            yield
        finally:
            self._leave()

    def in_turn(self, function: Callable[[_Given], _Result]) -> Callable[[_Given], _Result]:
        """Wrap a function that ticks call. Its turn lasts until another's."""

        def call(given: _Given) -> _Result:
            if UserImports.current is not self:
                self._enter()
            return function(given)

        return call

    def _imports_its_package(self) -> bool:
        """A stray ``__init__.py`` beside a file does not keep that file from loading."""
        if "." in cast(Path, self._file).stem or self._package[0] in sys.stdlib_module_names:
            return False
        spec = PathFinder.find_spec(top := self._package[0], [self._root])
        if spec and spec.origin and top != "coldloop" and is_user_file(spec.origin):  # A library may have its name too.
            self._hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == top}
            self.modules[top] = sys.modules[top] = module_from_spec(spec)
            self._newest = top
        with suppress(ImportError):
            if top in self.modules:
                _FromSource(top, str(self.modules[top].__file__)).exec_module(self.modules[top])
            return bool(importlib.import_module(".".join(self._package)))
        return False

    def _enter(self) -> None:
        if current := UserImports.current:
            current._leave()
        modules = sys.modules
        self._hidden = {name: modules.pop(name) for name in self.modules if name in modules}
        modules.update(self.modules)
        UserImports.current, self._newest = self, next(reversed(modules))
        self._outer_path, sys.path = sys.path, self._path

    def _leave(self) -> None:
        modules = sys.modules
        if next(reversed(modules)) != self._newest:
            new = list(takewhile(self._newest.__ne__, reversed(modules)))
            self.modules |= {name: modules[name] for name in new if is_user_module(modules[name])}
        for name in self.modules:
            modules.pop(name, None)
        modules.update(self._hidden)
        UserImports.current, self._path, sys.path = None, sys.path, self._outer_path


def is_user_module(module: object) -> bool:
    """Whether it is from the user's own files."""
    spec = getattr(module, "__spec__", None)
    return isinstance(spec, ModuleSpec) and any(
        map(is_user_file, [spec.origin] if spec.has_location else spec.submodule_search_locations or ())
    )


class _FromSource(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Python's cached bytecode misses an edit that keeps the file's size and comes within a second."""
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _target: ModuleType | None = None) -> ModuleSpec | None:
        if UserImports.current is None:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader) and is_user_file(spec.origin):
            spec.loader = _FromSource(name, spec.loader.path)
        return spec
