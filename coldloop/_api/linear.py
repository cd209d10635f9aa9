"""Linear models for python-control."""

from os import PathLike
from pathlib import Path
from typing import Any

from coldloop._shadowing import require_unhidden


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
    require_unhidden("coupling_analysis")
    from coupling_analysis.model_files import read_model
    from coupling_analysis.models import linearised_engine

    return (linearised_engine() if path is None else read_model(Path(path))).to_control(pade_order)
