"""CURVE keys. The plant's file holds its allow-list; a peer's file holds all that it needs to connect."""

import os
import re
import stat
import struct
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import zmq
from pydantic import AfterValidator, Field, ValidationError
from zmq.utils import z85

from coldloop._base.errors import InputError
from coldloop._base.text import read_text
from coldloop.adc.table import Data
from coldloop.protocol.address import Address

KEY_FORMAT = 1
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


def _is_a_key(text: str) -> str:
    try:
        z85.decode(text)
    except Exception:  # pyzmq lets KeyError and struct.error through.
        raise ValueError("not a key") from None
    return text


_Key = Annotated[str, Field(min_length=40, max_length=40), AfterValidator(_is_a_key)]


class PlantKey(Data):
    """The plant's secret, and the public key of each peer that it admits."""

    secret: _Key
    allowed: dict[str, _Key]


class PeerKey(Data):
    """An ECU's or a monitor's secret, and the public key of its plant."""

    secret: _Key
    plant: _Key


_Kind = TypeVar("_Kind", PlantKey, PeerKey)


def default_folder() -> Path:
    """Where keys are made and looked for."""
    return Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")) / "coldloop"  # noqa: PTH111


def plant_key_for(address: Address, path: Path | None, insecure: bool, say: Callable[[str], None]) -> PlantKey | None:
    """Return the key with which the plant must listen on an address, or None where it may go without."""
    return _key_for(PlantKey, "plant", address, path, insecure, say)


def peer_key_for(
    role: str, address: Address, path: Path | None, insecure: bool, say: Callable[[str], None]
) -> PeerKey | None:
    """Likewise, for the ``ecu`` or a ``monitor`` to connect with."""
    return _key_for(PeerKey, role, address, path, insecure, say)


def _key_for(
    kind: type[_Kind], role: str, address: Address, path: Path | None, insecure: bool, say: Callable[[str], None]
) -> _Kind | None:
    if insecure and path:
        raise InputError("Give either --key or --insecure, not both.")
    if insecure or (path is None and address.is_loopback):
        return None
    is_default, path = path is None, path or default_folder() / f"{role}.key"
    if is_default and not os.access(path, os.F_OK):
        where = "" if role == "plant" else f" on the plant's host, and copy {role}.key to {path} here"
        raise InputError(
            f"{address} is not loopback, so it needs a key. Run `coldloop keygen`{where}; or give --key FILE; "
            "or add --insecure at both ends to open the link to anyone on the network."
        )
    key = read_key(path)
    if not isinstance(key, kind):
        raise InputError(f"{path}: is not a key for the {role}. Use the {role}.key that `coldloop keygen` made.")
    if _is_open_to_others(path):
        say(f"Warning: other users can read or change {path}. Run: chmod 600 {path}")
    return key


def _is_open_to_others(path: Path) -> bool:
    mode = path.stat().st_mode
    try:
        access_list = os.getxattr(path, "system.posix_acl_access")
    except (OSError, AttributeError):  # It has none, or this is not Linux.
        return bool(mode & (stat.S_IRWXG | stat.S_IRWXO))
    # With a list, the mode's group bits only limit what its entries grant. systemd hands a service its credential
    # through an entry for that user alone, and the mode then reads as 0440.
    named_user, groups, limit = 2, (4, 8), (mode & stat.S_IRWXG) >> 3
    return bool(mode & stat.S_IRWXO) or any(
        rights & limit and (tag in groups or (tag == named_user and who != os.geteuid()))
        for tag, rights, who in struct.iter_unpack("<HHI", access_list[4:])
    )


def read_key(path: Path) -> PlantKey | PeerKey:
    """Read either kind of key file."""
    text = read_text(path, 1)
    try:
        data = tomllib.loads(text)
        if data["format"] > KEY_FORMAT:
            raise InputError(f"{path}: has format {data['format']}, newer than this coldloop. Upgrade it.")
        return (PlantKey if "allowed" in data else PeerKey).model_validate(data)
    except (tomllib.TOMLDecodeError, ValidationError, KeyError, TypeError, RecursionError):
        # The details could quote the secret.
        raise InputError(f"{path}: is not a whole key file. Copy it again, or run `coldloop keygen`.") from None


def new_pair(plant: PlantKey | None) -> tuple[PlantKey, PeerKey]:
    """Return a plant's key, or a new one, with one more peer on its list, and that peer's key. Nothing is saved."""
    plant = plant or _new_plant()
    public, secret = (key.decode() for key in zmq.curve_keypair())
    peer = PeerKey(secret=secret, plant=zmq.curve_public(plant.secret.encode()).decode())
    return PlantKey(secret=plant.secret, allowed=plant.allowed | {public: public}), peer


def _new_plant() -> PlantKey:
    return PlantKey(secret=zmq.curve_keypair()[1].decode(), allowed={})


def make_keys(folder: Path, peers: list[str]) -> list[Path]:
    """Make the plant's key if there is none, and a key for each new peer. Return the files that are new."""
    import fcntl  # Windows has none, and must still be able to import this module.

    for name in peers:
        if not _NAME.fullmatch(name) or name.lower() == "plant":
            raise InputError(f"{name!r} cannot name a peer. Use letters, digits, - and _, and not 'plant'.")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return _make_keys(folder, peers)
        finally:
            os.close(lock)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys there ({error.strerror}). Choose another --out.") from None


def _make_keys(folder: Path, peers: list[str]) -> list[Path]:
    path = folder / "plant.key"
    made = [] if path.exists() else [path]
    plant = _new_plant() if made else read_key(path)
    if not isinstance(plant, PlantKey):
        raise InputError(f"{path}: is a peer's key. Move it away, or choose another --out.")
    new = {name: zmq.curve_keypair() for name in peers if name not in plant.allowed}
    for name in new:
        if (folder / f"{name}.key").exists():
            raise InputError(f"{folder / name}.key exists but is not on this plant's list. Move it away first.")
    plant_public = zmq.curve_public(plant.secret.encode()).decode()
    for name, (_, secret) in new.items():
        made.append(folder / f"{name}.key")
        _write(
            made[-1], "Copy it to the peer's host and keep it private.", secret.decode(), f"plant = '{plant_public}'"
        )
    if new:
        allowed = plant.allowed | {name: public.decode() for name, (public, _) in new.items()}
        lines = "\n".join(f"'{name}' = '{public}'" for name, public in allowed.items())
        _write(
            path,
            "It stays on the plant's host. Delete a line to shut that peer out.",
            plant.secret,
            f"\n[allowed]\n{lines}",
        )
    return made


def _write(path: Path, advice: str, secret: str, rest: str) -> None:
    partial = path.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    partial.touch(0o600, exist_ok=False)
    partial.write_text(f"# A coldloop key. {advice}\nformat = {KEY_FORMAT}\nsecret = '{secret}'\n{rest}\n", "utf-8")
    partial.replace(path)
