"""What ``--controller`` or ``plant.model`` names, as a typed value. Its class says what its kind can do."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, get_args

from coldloop._base.errors import InputError
from coldloop._models.block import Block, PlantBlock
from coldloop._models.exported.description import Description
from coldloop._models.exported.settings import PlantRequest, SolverOptions
from coldloop.protocol.messages import Mode, Setup

if TYPE_CHECKING:
    from coldloop._models.c.library import CLibrary


class Spec:
    """A model, or a controller that a driver reaches. Making one loads no code and opens no port."""

    #: How a user writes one.
    forms: ClassVar[tuple[str, ...]]
    modes: ClassVar[tuple[Mode, ...]] = get_args(Mode)
    can_replay: ClassVar[bool] = True
    #: Whether it serves only one run at a time.
    is_exclusive: ClassVar[bool] = False
    #: Whether a scenario can connect its variables by name, as with ``[controller.inputs]``.
    takes_connections: ClassVar[bool] = False
    #: Whether it may need Numba's compiler as late as in a tick.
    may_compile: ClassVar[bool] = False

    @property
    def is_in_this_process(self) -> bool:
        """Whether no other process could load it."""
        return False

    def check(self) -> None:
        """Raise `InputError` if it is plain beforehand that it would not load."""

    def describe(self, options: SolverOptions, must_link: bool = True) -> Description | None:
        """Its variables, if those can be read without loading it. ``must_link`` refuses one that would not load."""
        return None

    def require_mode(self, mode: str) -> None:
        """Raise `InputError` unless it runs in this mode."""
        if mode not in self.modes:
            raise InputError(f"{self} cannot run in the mode {mode}. Use {' or '.join(self.modes)}.")

    def for_replay(self, setup: Setup) -> Setup:
        """The setup with which it repeats a run."""
        if not self.can_replay:
            raise InputError(f"{self} cannot repeat a run. Replay the plant alone, without --controller.")
        return setup


@dataclass(frozen=True)
class ModelSpec(Spec):
    """Code that runs in our own processes: a file or a module, and perhaps a name in it."""

    source: str
    name: str = ""

    #: Those of its files, in lower case.
    suffixes: ClassVar[tuple[str, ...]]
    sides: ClassVar[tuple[str, ...]] = ("plant", "controller")

    def __str__(self) -> str:
        return f"{self.source}:{self.name}" if self.name else self.source

    @property
    def is_file(self) -> bool:
        """Whether its source is named like a file of this kind."""
        return Path(self.source).suffix.lower() in self.suffixes

    def is_of_this_kind(self) -> bool:
        """Whether this class is the one for it."""
        return self.is_file

    def inspect(self) -> tuple[Description | None, bool]:
        """For ``coldloop init``: a plant's variables, and whether their roles are only guesses."""
        return self.describe(SolverOptions(), must_link=False), False

    def load_plant(self, request: PlantRequest, to_constructor: bool) -> PlantBlock:
        """Load it, and put it in its first state."""
        raise NotImplementedError

    def load_controller(self, setup: Setup) -> "Block | CLibrary":
        """Load it, and start it for a run."""
        raise NotImplementedError


def split_name(text: str) -> tuple[str, str]:
    """Split ``FILE:NAME`` or ``MODULE:NAME``. The name may be left out."""
    source, colon, name = text.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (text, "")
