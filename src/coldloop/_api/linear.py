"""Linear models for python-control."""

from os import PathLike
from pathlib import Path
from typing import Any


def control_model(path: str | PathLike[str] | None = None, *, pade_order: int = 3) -> Any:
    """Return a model as a python-control system, with named inputs and outputs.

    Parameters
    ----------
    path
        Any file that ``coldloop rga`` takes, which gives a ``TransferFunction``. Without one, the engine
        linearised at its default operating point, as a ``StateSpace``.
    pade_order
        The order of the Padé approximation of any dead time.
    """
    from coldloop._analysis.model_files import read_model
    from coldloop._analysis.models import linearised_engine

    return (linearised_engine() if path is None else read_model(Path(path))).to_control(pade_order)
