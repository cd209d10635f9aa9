"""An FMU as a kind of model."""

from pathlib import Path
from typing import Any

from coldloop._models.exported.kind import ExportedSpec
from coldloop._models.exported.model import Model
from coldloop._models.exported.settings import Interface, SolverOptions


class FmuSpec(ExportedSpec):
    """For co-simulation or for model exchange."""

    forms, suffixes = ("FILE.fmu",), (".fmu",)

    def is_of_this_kind(self) -> bool:
        return self.is_file and not self.name

    def read(self, interface: Interface | None) -> Any:
        from coldloop._models.fmu.describe import describe_fmu

        return describe_fmu(Path(self.source), interface)

    def model_of(self, file: Any, options: SolverOptions, side: str) -> Model:
        from coldloop._models.fmu import co_simulation, instance, model_exchange

        kind = co_simulation.CoSimulation if file.interface == "co-simulation" else model_exchange.ModelExchange
        return kind(instance.Instance(file, side, bool(options.log_all)))
