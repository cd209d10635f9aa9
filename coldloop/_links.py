"""Opens the links that the command line describes, with the keys that their addresses need."""

from pathlib import Path
from typing import cast

from coldloop._display import say
from protocol.address import Address, parse_address
from protocol.keys import PeerKey, PlantKey, key_for
from protocol.link import PeerLink, PlantLink


def plant_key_for(address: Address, key: Path | None, insecure: bool) -> PlantKey | None:
    """The key with which to listen on an address."""
    return cast(PlantKey | None, key_for("plant", address, key, insecure, say))


def peer_key_for(role: str, address: Address, key: Path | None, insecure: bool) -> PeerKey | None:
    """The key with which the ECU or a monitor connects to an address."""
    return cast(PeerKey | None, key_for(role, address, key, insecure, say))


def plant_link(bind: str, key: Path | None, insecure: bool) -> PlantLink:
    """Listen on an address."""
    address = parse_address(bind, to_bind=True)
    return PlantLink(address, plant_key_for(address, key, insecure))


def peer_link(role: str, plant: str, key: Path | None, insecure: bool) -> PeerLink:
    """Connect to a plant as the ECU or a monitor."""
    address = parse_address(plant)
    return PeerLink(address, peer_key_for(role, address, key, insecure))
