"""Opens the links that the command line describes, with the keys that their addresses need."""

from pathlib import Path

from coldloop._cli.display import say
from coldloop.protocol.address import parse_address
from coldloop.protocol.keys import peer_key_for, plant_key_for
from coldloop.protocol.link import PeerLink, PlantLink


def plant_link(bind: str, key: Path | None, insecure: bool) -> PlantLink:
    """Listen on an address."""
    address = parse_address(bind, to_bind=True)
    return PlantLink(address, plant_key_for(address, key, insecure, say))


def peer_link(role: str, plant: str, key: Path | None, insecure: bool) -> PeerLink:
    """Connect to a plant as the ECU or a monitor."""
    address = parse_address(plant)
    return PeerLink(address, peer_key_for(role, address, key, insecure, say))
