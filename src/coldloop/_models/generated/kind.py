"""Generated C as a kind of model."""

from pathlib import Path
from typing import Any

from coldloop._models.c.kind import LibrarySpec
from coldloop._models.exported.kind import ExportedSpec
from coldloop._models.exported.model import Model
from coldloop._models.exported.settings import Interface, SolverOptions


class GeneratedSpec(ExportedSpec):
    """Its name is the prefix of the entry points, for a library that has several models."""

    forms = ("FILE.so", "FILE.so:NAME")

    @property
    def is_file(self) -> bool:
        return LibrarySpec(self.source).is_file

    def read(self, interface: Interface | None) -> Any:
        from coldloop._models.generated.describe import describe_generated

        return describe_generated(Path(self.source), self.name)

    def model_of(self, file: Any, options: SolverOptions, side: str) -> Model:
        from coldloop._models.generated.model import GeneratedModel

        return GeneratedModel(file)
