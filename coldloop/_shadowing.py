"""Says plainly when a user's own module has the name of one of coldloop's packages, and hides it."""

from importlib.util import find_spec
from pathlib import Path

_OUR_FOLDER = Path(__file__).parent.parent


def require_unhidden(*packages: str) -> None:
    """Raise ImportError if ``import`` would find something else under one of these names."""
    for name in packages:
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).parent.resolve() != (_OUR_FOLDER / name).resolve():
            raise ImportError(
                f"{spec.origin} hides coldloop's own package {name!r}. Rename it, or move it to another folder than "
                "the script that imports coldloop. A plant or a controller may import it from there."
            )
