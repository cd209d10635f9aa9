"""The controllers that a handshake can choose from. The wire picks among these and never names code."""

from coldloop._base.errors import InputError
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.laws.dsmc import dsmc
from coldloop.ecu_client.laws.dsmc_net import dsmc_net
from coldloop.ecu_client.laws.dsmc_obs import dsmc_obs
from coldloop.ecu_client.laws.excite import excite
from coldloop.protocol.messages import Setup

_KINDS = {"dsmc2": dsmc, "dsmc1": dsmc, "dsmc2-net": dsmc_net, "dsmc2-obs": dsmc_obs, "excite": excite}


def builtin_controller(setup: Setup) -> Controller:
    """Build the controller that the plant's scenario asks for."""
    kind = setup.controller.kind
    if kind == "own":
        raise InputError("The plant's scenario has no built-in controller. Give yours with --controller FILE.")
    if kind not in _KINDS:
        raise InputError(
            f"The plant asks for the controller {kind!r}; this ECU has {', '.join(_KINDS)}. "
            "Install the plant's version of coldloop here."
        )
    try:
        return _KINDS[kind](setup)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        problem = " ".join(str(error).split())[:300]
        raise InputError(f"The plant's settings for {kind} are incomplete or invalid: {problem}.") from None
