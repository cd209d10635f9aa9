"""A C library with the functions of ``coldloop.h`` as a kind of model."""

from pathlib import Path

from coldloop._models.c.library import CLibrary, check_loadable
from coldloop._models.exported.kind import once_per_file
from coldloop._models.spec import ModelSpec
from coldloop.protocol.messages import Setup


class LibrarySpec(ModelSpec):
    """A controller that the ECU's kernel calls with no Python between."""

    forms, suffixes, sides = ("FILE.so",), (".so", ".dylib"), ("controller",)

    @property
    def is_file(self) -> bool:
        """A version may follow the suffix."""
        return not set(self.suffixes).isdisjoint(Path(self.source).suffixes)

    def is_of_this_kind(self) -> bool:
        return self.is_file and not self.name and not once_per_file(_is_generated, self)

    def check(self) -> None:
        once_per_file(LibrarySpec._check, self)

    def _check(self) -> None:
        check_loadable(Path(self.source))

    def load_controller(self, setup: Setup) -> CLibrary:
        return CLibrary(Path(self.source), setup)


def _is_generated(spec: ModelSpec) -> bool:
    from coldloop._models.generated.describe import is_generated

    return is_generated(Path(spec.source))
