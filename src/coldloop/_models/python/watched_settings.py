"""A controller's settings, which note what is read of them."""

from collections.abc import Iterator, Mapping
from typing import Any

from coldloop._base.names import ByName


class WatchedSettings(ByName[Any]):
    """To take all the values, as ``items`` or ``**`` does, is to read each."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        self._bits = {name: 1 << index for index, name in enumerate(settings)}
        #: A bit for each setting that has been read, in their order.
        self.read = 0

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(self._key(key))

    def __iter__(self) -> Iterator[str]:
        """Without a method of its own here, ``dict()`` and ``**`` would copy the values unseen."""
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName, (dict(self),)

    def _key(self, key: Any) -> Any:
        self.read |= self._bits.get(key := super()._key(key), 0)
        return key

    def items(self) -> Any:
        """As ``dict.items``."""
        self.read = sum(self._bits.values())
        return super().items()

    def values(self) -> Any:
        """As ``dict.values``."""
        self.read = sum(self._bits.values())
        return super().values()
