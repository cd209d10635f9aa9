"""The kinds of model. A new kind is a folder with a `ModelSpec`, and a line here."""

import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name

from coldloop._base.errors import InputError
from coldloop._models.spec import ModelSpec, Spec, split_name

#: The first that takes a text has it.
KINDS = {
    "python": "coldloop._models.python.kind:PythonSpec",
    "fmu": "coldloop._models.fmu.kind:FmuSpec",
    "c": "coldloop._models.c.kind:LibrarySpec",
    "generated": "coldloop._models.generated.kind:GeneratedSpec",
}
_class_at = cache(resolve_name)


def parse_model(text: str, side: str, other_kinds: Iterable[type[Spec]] = ()) -> ModelSpec:
    """Return the ``plant`` or ``controller`` that a text names. A refusal lists the ``other_kinds`` too."""
    if (file := file_of(text)) and not Path(file).is_file():
        raise InputError(f"{file}: there is no such file. Check the path.")
    specs = [spec for spec in _readings(located(text, Path())) if side in spec.sides]
    if found := next((spec for spec in specs if spec.is_of_this_kind()), None):
        return found
    kinds: list[Spec | type[Spec]] = [*specs, *other_kinds]
    *forms, last = dict.fromkeys(form for kind in kinds for form in kind.forms)
    raise InputError(f"{text!r} is no kind of {side}, and no module that is there. Give {', '.join(forms)} or {last}.")


def _readings(text: str) -> Iterator[ModelSpec]:
    return (_class_at(kind)(*split_name(text)) for kind in KINDS.values())


def file_of(text: str) -> str | None:
    """The file that a text names, if it is named like a model's. Nothing is read."""
    return next((spec.source for spec in _readings(text) if spec.is_file), None)


def located(text: str, folder: Path) -> str:
    """Give a file its whole path. A module that is not installed, but is in the folder, becomes that file."""
    source, name = split_name(text)
    top, path = source.partition(".")[0], folder / source
    if not file_of(text):
        if not top.isidentifier() or top in sys.modules or find_spec(top):
            return text
        stem = folder.joinpath(*source.split("."))
        if not (files := [file for file in (stem / "__init__.py", stem.with_suffix(".py")) if file.is_file()]):
            return text
        path = files[0]
    return f"{path.absolute()}{':' * bool(name)}{name}"
