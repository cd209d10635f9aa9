"""Judges a result against ``--budget`` limits, and reads a saved one."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from coldloop._base.errors import InputError, suggest
from coldloop._base.text import read_text
from coldloop._logs.numbers import parse_number
from coldloop.bench.budget import PERCENTILES, SERIAL_LINE, STAGES
from coldloop.bench.measure import RESULT_FORMAT, Result

_NAMES = ("total", "loop_latency", *STAGES, SERIAL_LINE)
_KEYS = ["missed", *(f"{name}.{at}" for name in _NAMES for at in (*PERCENTILES, "max"))]


def parse_limits(texts: Iterable[str]) -> dict[str, float]:
    """Read ``STAGE.STATISTIC=MICROSECONDS`` and ``missed=COUNT``."""
    limits = {}
    for text in texts:
        key, _, number = text.partition("=")
        key = key.strip().lower().replace("_us.", ".").replace("jitter.", "wake_up.")
        if "," in number or (limit := parse_number(number.strip(), ".")) is None or limit < 0:
            raise InputError(f"--budget {text!r}: write a stage, a statistic and µs, such as total.p99=500.")
        if key not in _KEYS:
            raise InputError(f"--budget {text!r}: unknown figure. {suggest(key, _KEYS)}")
        limits[key] = limit
    return limits


def judge(result: Result, limits: dict[str, float]) -> list[dict[str, Any]]:
    """A limit on a percentile that the samples cannot support, or on a stage that the loop lacks, is not met."""
    verdicts = []
    for key, limit in limits.items():
        stage, _, at = key.partition(".")
        if at and stage not in result["stages_us"]:
            verdicts.append({"figure": key, "max": limit, "value": None, "met": False, "why": "no such stage"})
            continue
        value = result["stages_us"][stage][at] if at else result["ticks"]["missed"]
        verdicts.append({"figure": key, "max": limit, "value": value, "met": value is not None and value <= limit})
    return verdicts


def read_saved(path: Path) -> dict[str, dict[str, float | None]]:
    """Return the stages of a result that ``--json`` saved."""
    text = read_text(path, 16)
    try:
        saved = json.loads(text)
        if saved["format"] > RESULT_FORMAT:
            raise InputError(f"{path}: has format {saved['format']}, newer than this coldloop. Upgrade it.")
        return TypeAdapter(dict[str, dict[str, float | None]]).validate_python(saved["stages_us"])
    except (json.JSONDecodeError, ValidationError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path}: is not a benchmark's result. Give a file that --json wrote.") from None
