"""The results of ``identify`` and ``rga`` as pages, with the plots of the paper's Figures 2 to 4."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coldloop._analysis.checks import HELD_OUT_SHARE, rest_doubt
from coldloop._analysis.identify import Identified
from coldloop._analysis.models import LinearModel
from coldloop._analysis.records import Record
from coldloop._analysis.rga import frequencies_of
from coldloop._base.arrays import Floats
from coldloop._logs.names import split_unit
from coldloop._pages.charts import Chart, line, titled
from coldloop._pages.page import Page, PageTable, Section

_PARAMETERS = {"gain": "gain", "time_constant_s": "time constant", "dead_time_s": "dead time"}
_FREQUENCY = "Frequency (rad/s)"
_LOGARITHMIC = {"type": "log", "dtick": 1}
_FLOOR_DB = -100
_COUPLINGS = {
    "one_way": (
        "One-way coupling",
        "The array is zero for these, because nothing leads back. Each is still a disturbance for the other loop.",
    ),
    "two_way": (
        "Two-way coupling",
        "The array is near zero for these, though each loop disturbs the other and is disturbed in return.",
    ),
}


def identified_page(
    identified: Identified, model: LinearModel, records: Sequence[Record], modelled: Sequence[Floats]
) -> Page:
    """Lay out an identified model."""
    channels, keys = identified["channels"], [key for key in _PARAMETERS if key in identified["channels"][0]]
    rows = [(c["output"], c["input"], *(_parameter(c[key]) for key in keys), _paper_form(c)) for c in channels]
    doubts: dict[tuple[str, str], list[str]] = {}
    for c in channels:
        for key in keys:
            if not c[key]["determined"]:
                doubts.setdefault((f"{c['input']} to {c['output']}", c[key]["why_not"]), []).append(_PARAMETERS[key])
    head = ("Output", "Input", *("K", "τ (s)", "Dead time (s)")[: len(keys)], "As 1 / (τ s + k)")
    notes = [f"? {channel}, {' and '.join(names)} not determined: {why}." for (channel, why), names in doubts.items()]
    sections = [
        Section("Channels, K / (τ s + 1), with 95% intervals", [PageTable(head, rows)], notes),
        fit_section(identified, records, modelled),
        bode_section(model),
    ]
    outputs, inputs = (
        f"{len(names)} {kind}{'s' * (len(names) > 1)}"
        for kind, names in (("output", model.outputs), ("input", model.inputs))
    )
    lead = f"{outputs} from {inputs}, fitted to {', '.join(r.name for r in records)}."
    unfitted, restless = (
        [e["output"] for e in identified["errors"] if not e[key]] for key in ("fits", "starts_at_rest")
    )
    if restless:
        lead += f" For {', '.join(restless)}, {rest_doubt(records[0].has_rest)}."
    if unfitted:
        lead += f" The model does not fit {', '.join(unfitted)}: it fails on the held-out data. Do not build on it."
        return Page("First-order model", "DOES NOT FIT", "bad", lead, sections)
    if model.doubts:
        lead += f" {len(model.doubts)} gains are not determined."
        return Page("First-order model", "POORLY DETERMINED", "warn", lead, sections)
    return Page("First-order model", "IDENTIFIED", "good", lead, sections)


def fit_section(identified: Identified, records: Sequence[Record], modelled: Sequence[Floats]) -> Section:
    """Table 1 and Figure 3."""
    keys = ("mean_abs", "std", "rms", "held_out_rms", "held_out_fit_percent")
    errors = identified["errors"]
    rows = [(e["output"], *(_number(e[key]) for key in keys), "" if e["fits"] else "DOES NOT FIT") for e in errors]
    table = PageTable(
        ("Output", "Mean size", "Standard deviation", "RMS", "Held out: RMS", "Held out: fit (%)", ""), rows
    )
    notes = [f"Held out: a second fit, on the first {1 - HELD_OUT_SHARE:.0%} of each record, judged on the rest."]
    notes += [f"{e['output']}: {e['remark']}." for e in errors if e["remark"]]
    charts = []
    for i, values in enumerate(modelled):
        parts = np.split(values, np.cumsum([len(record.outputs[i].values) for record in records])[:-1])
        for record, part in zip(records, parts, strict=True):
            y = record.outputs[i]
            traces = [line("Data", y.times_s, y.values), line("Model", y.times_s, part, dash="dash")]
            title = y.name if len(records) == 1 else f"{y.name}, {record.name}"
            charts.append(Chart(title, "Time (s)", titled(split_unit(y.name)[0], y.unit), traces))
    return Section("Errors of the fit, in each output's unit", [table], notes, charts)


def bode_section(model: LinearModel) -> Section:
    """Figure 2."""
    frequencies = frequencies_of(model)
    response, charts = model.response(frequencies), []
    for part, title in ((_decibels, "Magnitude (dB)"), (_degrees, "Phase (degrees)")):
        for i, output in enumerate(model.outputs if len(frequencies) else ()):
            acting = [(j, name) for j, name in enumerate(model.inputs) if response[:, i, j].any()]
            traces = [line(name, frequencies, part(response[:, i, j]), j) for j, name in acting]
            charts.append(Chart(f"To {output}", _FREQUENCY, title, traces, _LOGARITHMIC, layout={"showlegend": True}))
    return Section("Open-loop response", charts=charts)


def rga_page(result: dict[str, Any], model: LinearModel) -> Page:
    """Lay out a relative gain array."""
    title, sections = f"Relative gain array of {model.name}", [*rga_sections(result, model), bode_section(model)]
    if not result["pairing"]:
        return Page(title, "NO PAIRING", "warn", result["notes"][-1], sections)
    pairs = ", ".join(f"{source} for {output}" for output, source in result["pairing"].items())
    if result["confident"]:
        figures = f"RGA number {result['rga_number']:.3g}, Niederlinski index {_number(result['niederlinski_index'])}"
        return Page(title, "PAIRING FOUND", "good", f"Use {pairs}. {figures}.", sections)
    lead = f"The data does not settle the pairing, so do not build on it. At face value it gives {pairs}."
    return Page(title, "NOT CONFIDENT", "warn", lead, sections)


def rga_sections(result: dict[str, Any], model: LinearModel) -> list[Section]:
    """The array, Figure 4, and what the array hides."""

    def cell(i: int, j: int) -> str:
        value, *ends = (f"{round(m[i][j], 3) + 0.0:.3f}" for m in (result["rga"], *result.get("rga_interval", ())))
        return f"{value} ({' to '.join(ends)})" if ends else value

    rows = [(output, *(cell(i, j) for j in range(len(model.inputs)))) for i, output in enumerate(model.outputs)]
    notes = [*result["notes"], *(f"Gain not determined, {doubt}." for doubt in result["doubts"])]
    if "pairing_share" in result:
        notes.insert(
            0, f"Intervals are 95%. This pairing wins in {result['pairing_share']:.1%} of the draws from the fit."
        )
    singular = np.full(np.shape(result["rga"]), np.nan)
    magnitudes, charts = np.array([array or singular for array in result["rga_magnitude"]]), []
    for i, output in enumerate(model.outputs if magnitudes.size else ()):
        levels = np.maximum(_decibels(magnitudes[:, i]), _FLOOR_DB)
        traces = [line(name, result["frequencies_rad_s"], levels[:, j], j) for j, name in enumerate(model.inputs)]
        charts.append(
            Chart(f"Relative gains of {output}", _FREQUENCY, f"|λ| (dB, floor at {_FLOOR_DB})", traces, _LOGARITHMIC)
        )
    sections = [Section("At steady state", [PageTable(("", *model.inputs), rows)], notes, charts)]
    for kind, (title, note) in _COUPLINGS.items():
        if result[kind]:
            keys = ("per_unit", "percent_per_percent") if model.operating_outputs else ("per_unit",)
            hidden = [(c["from"], c["through"], c["to"], *(_number(c[key]) for key in keys)) for c in result[kind]]
            head = ("Moving", "through", "also moves", "for each unit", "% for each %")[: 3 + len(keys)]
            sections.append(Section(title, [PageTable(head, hidden)], [note]))
    return sections


def _decibels(values: Any) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(values), 1e-300)), float)


def _degrees(values: Any) -> Floats:
    return np.asarray(np.degrees(np.unwrap(np.angle(values))), float)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"


def _parameter(parameter: dict[str, Any]) -> str:
    mark = "" if parameter["determined"] else "? "
    if parameter["interval"] is None:
        return "?"
    return f"{mark}{parameter['value']:.4g} ({' to '.join(f'{end:.3g}' for end in parameter['interval'])})"


def _paper_form(channel: dict[str, Any]) -> str:
    if not (channel["gain"]["determined"] and channel["time_constant_s"]["determined"] and channel["paper_form"]):
        return "?"
    return "τ {tau:.3g}, k {k:.3g}".format(**channel["paper_form"])
