"""Runs the paper's experiments offline, and holds each of its claims against what they give."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._analysis import presentation
from coldloop._analysis.identify import identify
from coldloop._analysis.model_files import model_of
from coldloop._analysis.models import linearised_engine
from coldloop._analysis.records import record_of
from coldloop._analysis.rga import analyse
from coldloop._engine.signals import LOOPS
from coldloop._pages.page import Page, PageTable, Section
from coldloop._results.reader import Run
from coldloop._results.run_charts import RunCharts
from coldloop._results.summary import summarise
from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run

_EXCITATION = Path(__file__).with_name("_excitation.toml")
_PAIRING = {"afr": "fuel_cmd_kg_s", "speed_rad_s": "air_cmd_kg_s", "exhaust_temp_c": "spark_cmd_deg"}
_VERDICTS = {True: "holds", False: "DOES NOT HOLD", None: "cannot be checked"}
#: Converged means that 95% of a 50% error is gone for good.
_CONVERGED = 0.025
#: A speed reference that falls faster than this is a drop, and its effect is looked for until a second after.
_DROP_RAD_S2 = 10.0
_NOTES = (
    "The paper's trajectories, gains and engine data are not published. These runs are offline, on coldloop's own "
    "trajectories and gains, so a claim that holds here is supported, not reproduced.",
    "Equation A9 as printed adds unlike units. The regrouped reading is the default because it agrees with the paper, "
    "so its agreement does not confirm the paper.",
    "A corner is one of the 16 ways in which the four estimates can start 50% too high or too low.",
)


@dataclass(frozen=True)
class Claim:
    """``holds`` is None if it cannot be checked without the authors' data."""

    claim: str
    paper: str
    ours: str
    value: float | None
    holds: bool | None
    #: Which reading of A9 it was checked with, where that matters.
    reading: str = ""


def _run(overrides: Mapping[str, object], path: Path | None = None) -> Run:
    return run_in_memory(plan_run(load_scenario(path, overrides), "offline"))


def reproduce() -> tuple[list[dict[str, Any]], Page]:
    """Return the claims and their page."""
    claims, coupling = _coupling()
    nominal = _run({"controller.phi0": dict.fromkeys(LOOPS, 1)})
    readings = {reading: _run({"plant.reaction_heat": reading}) for reading in ("regrouped", "printed")}
    claims += [_speed_drops(nominal), *_adaptation(), *_emissions(readings)]
    claims += [
        Claim(claim, paper, "needs the authors' " + what, None, None)
        for claim, paper, what in (
            ("The first-order models fit the engine (Table 1)", "mean errors 0.3, 8.7 rad/s, 10.1 °C", "engine data"),
            ("The real engine's RGA is diagonal (Figure 4)", "about 0 dB", "engine data"),
            ("The HC model matches measurements", "under 2% error at 200 s", "measurements"),
            ("HC on the Toyota ECU's trajectories", "about 2 g", "trajectories"),
        )
    ]
    rows = [(c.claim + (f", A9 {c.reading}" if c.reading else ""), c.paper, c.ours, _VERDICTS[c.holds]) for c in claims]
    versus = {"Adaptive: ": readings["regrouped"], "Fixed: ": _run({"controller.adaptive": False})}
    sections = [
        Section("Claims", [PageTable(("Claim", "The paper", "Ours", "Verdict"), rows)], _NOTES),
        Section("Tracking with the nominal model (as Figure 6)", charts=list(RunCharts({"": nominal}).of("Tracking"))),
        Section("Adaptation (as Figure 7)", charts=list(RunCharts(versus).of("Controller"))),
        Section("With and without adaptation (as Figure 9)", charts=list(RunCharts(versus).of("Tracking"))),
        Section(
            "Emissions (as Figure 10)",
            charts=list(RunCharts({f"{r}: ": run for r, run in readings.items()}).of("Plant")),
        ),
        *coupling,
    ]
    counts = [sum(claim.holds is verdict for claim in claims) for verdict in _VERDICTS]
    by_default = all(claim.holds is not False for claim in claims if claim.reading != "printed")
    lead = f"With A9 regrouped, {'every claim that can be checked holds' if by_default else 'a claim does not hold'}."
    verdict = f"{counts[0]} HOLD, {counts[1]} DO NOT, {counts[2]} UNCHECKED"
    page = Page("The claims of Amini and Shahbakhti", verdict, "plain" if by_default else "bad", lead, sections)
    return [asdict(claim) for claim in claims], page


def _coupling() -> tuple[list[Claim], list[Section]]:
    records = [record_of("the excitation run", _run({}, _EXCITATION), list(_PAIRING.values()), list(_PAIRING))]
    identified, modelled = identify(records)
    models = {"identified from our model": model_of("", identified), "our model, linearised": linearised_engine()}
    claims, fit = [], presentation.fit_section(identified, records, modelled)
    sections = [replace(fit, title="First-order fit to our model (as Table 1 and Figure 3)")]
    for source, model in models.items():
        result = analyse(model)
        diagonal = np.diag(result["rga"])
        ours = f"λ = {', '.join(f'{value:.3f}' for value in diagonal)}"
        holds = result["pairing"] == _PAIRING and result["confident"]
        claims.append(Claim(f"Diagonal pairing, {source}", "λ near 1", ours, result["rga_number"], holds))
        parts = (presentation.bode_section(model), *presentation.rga_sections(result, model))
        sections += [replace(section, title=f"{section.title}: {source}") for section in parts]
    return claims, sections


def _speed_drops(run: Run) -> Claim:
    data, tick_s = run.data, run.header.setup.tick_ns / 1e9
    falling = np.diff(data["speed_ref_rad_s"], prepend=0) < -_DROP_RAD_S2 * tick_s
    during = np.convolve(falling, np.ones(round(1 / tick_s)))[: len(falling)] > 0
    percent = 100 * float(np.abs(data["afr"] / data["afr_ref"] - 1)[during].max())
    return Claim(
        "AFR is little disturbed when speed drops", "under 0.5%", f"{percent:.2f}% at most", percent, percent < 0.5
    )


def _adaptation() -> Iterator[Claim]:
    slowest_s, least_removed, least_gain = 0.0, 1.0, 1.0
    for corner in product((0.5, 1.5), repeat=4):
        start = {"controller.phi0": dict(zip(LOOPS, corner, strict=True))}
        adaptive, fixed = _run(start), _run({**start, "controller.adaptive": False})
        times_s = adaptive.data["time_s"]
        errors = np.abs(np.array([adaptive.data[f"phi_hat_{loop}"] for loop in LOOPS]) - 1).max(axis=0)
        slowest_s = max(slowest_s, float(times_s[errors > _CONVERGED][-1] + times_s[1]))
        least_removed = min(least_removed, 1 - float(errors[times_s >= 5].max()) / 0.5)
        better, worse = (summarise(run)["tracking"].values() for run in (adaptive, fixed))
        gains = (1 - a["mean_abs_error"] / b["mean_abs_error"] for a, b in zip(better, worse, strict=True))
        least_gain = min(least_gain, *gains)
    at_worst = "in the worst corner"
    yield Claim(
        "Estimates converge from 50% error", "in under 5 s", f"{slowest_s:.2f} s {at_worst}", slowest_s, slowest_s < 5
    )
    yield Claim(
        "Model error is removed", "up to 95%", f"{least_removed:.1%} {at_worst}", least_removed, least_removed >= 0.95
    )
    yield Claim(
        "Adaptation improves tracking", "by over 90%", f"{least_gain:.1%} {at_worst}", least_gain, least_gain > 0.9
    )


def _emissions(readings: Mapping[str, Run]) -> Iterator[Claim]:
    for reading, run in readings.items():
        figures = summarise(run)["emissions"]
        light_off_s, efficiency, hc_g = figures["light_off_s"], figures["final_efficiency"], figures["tailpipe_hc_g"]
        lit = "never" if light_off_s is None else f"{light_off_s:.2f} s"
        yield Claim(
            "Light-off", "within 30 s", lit, light_off_s, light_off_s is not None and light_off_s <= 30, reading
        )
        yield Claim("Efficiency at 40 s", "over 90%", f"{efficiency:.1%}", efficiency, efficiency > 0.9, reading)
        yield Claim("Tailpipe HC at 40 s", "under 2.5 g", f"{hc_g:.2f} g", hc_g, hc_g < 2.5, reading)
