const POLL_MS = 250;
// Beyond this many points the page asks for the history again, which the monitor has thinned.
const MAX_POINTS = 6000;
const TONES = { passed: "good", failed: "bad", aborted: "warn" };
const byId = (id) => document.getElementById(id);
const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MS));
// Plotly reads tags in its labels.
const asText = (words) => words.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const MAX_KNOBS = 120;
// `lacksHistory` is set when a panel is chosen whose columns the page has not been following.
let layout, shown, lacksHistory, columns = { time_s: [], tick: [] };

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function ask(path, body) {
  const options = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(`api/${path}`, { ...options, headers: { [TOKEN_HEADER]: location.hash.slice(1) } });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.refusal);
  return reply;
}

function tunableForm(tunable) {
  const isFault = tunable.name.startsWith("fault_");
  const choices = isFault ? { "as planned": -1, off: 0, on: 1 } : { off: 0, on: 1 };
  const isChoice = isFault || (tunable.integer && tunable.low === 0 && tunable.high === 1);
  const input = isChoice
    ? element("select", {}, ...Object.entries(choices).map(([text, value]) => element("option", { value }, text)))
    : element("input", { type: "number", step: "any", required: true, title: `${tunable.low} to ${tunable.high}` });
  input.id = `knob-${tunable.name}`;
  const label = element("label", { htmlFor: input.id }, tunable.unit ? `${tunable.name} (${tunable.unit})` : tunable.name);
  const form = element("form", {}, label, input, element("button", {}, "Set"));
  form.onsubmit = async (event) => {
    event.preventDefault();
    try {
      const { tick } = await ask("change", { values: { [tunable.name]: Number(input.value) } });
      byId("reply").textContent = `${tunable.name} = ${input.value} is in force from tick ${tick}.`;
    } catch (error) {
      byId("reply").textContent = `Refused: ${error.message}`;
    }
  };
  return form;
}

function drawPanel(panel) {
  const times = columns.time_s, span = Number(byId("span").value), now = times.at(-1) ?? 0;
  const first = span ? Math.max(times.findIndex((time) => time >= now - span), 0) : 0;
  const x = times.slice(first), isFlag = panel.scale === "flag";
  const data = panel.series.map(([column, label, dash, isBehind], lane) => {
    const y = (columns[column] ?? []).slice(first);
    const behind = isBehind ? { opacity: 0.5, zorder: -1 } : {};
    return { mode: "lines", name: asText(label), line: { width: 1.5, dash }, x, y: isFlag ? y.map((v) => lane + 0.7 * v) : y, ...behind };
  });
  for (const [label, value, start, end] of panel.limits) {
    data.push({ mode: "lines", name: asText(label), line: { width: 1.5, dash: "dot", color: "#7f7f7f" }, x: [start, end], y: [value, value] });
  }
  const yaxis = isFlag
    ? { tickvals: data.map((_, lane) => lane), ticktext: data.map((trace) => trace.name), range: [-0.2, data.length] }
    : { title: { text: asText(`(${panel.unit || "–"})`) }, ...(panel.scale === "log" && { type: "log", dtick: 1 }) };
  const range = span ? [Math.max(now - span, 0), Math.max(now, span)] : [0, layout.duration_s];
  const xaxis = { title: { text: "Time (s)" }, range };
  draw(panel.chart, { data, layout: { colorway: COLOURS, xaxis, yaxis, uirevision: span + 1, ...(isFlag && { showlegend: false }) } });
}

// Drawing is most of this page's work, so panels out of sight wait until they are scrolled to.
function drawPanels(all) {
  for (const panel of [...shown].map((index) => layout.panels[index])) {
    const box = panel.chart.getBoundingClientRect();
    if (all || (box.bottom > 0 && box.top < innerHeight)) drawPanel(panel);
  }
}

function showKnobs() {
  const wanted = byId("find-knob").value.trim().toLowerCase();
  layout.listed = layout.knobs.filter((tunable) => tunable.name.toLowerCase().includes(wanted)).slice(0, MAX_KNOBS);
  byId("knobs").replaceChildren(...layout.listed.map(tunableForm));
  for (const tunable of layout.listed) tunable.shown = undefined;
}

function showPanel(index, isShown) {
  const { chart } = layout.panels[index];
  chart.parentElement.hidden = !isShown;
  if (!isShown) Plotly.purge(chart);
  lacksHistory ||= isShown;
}

function show(state) {
  if (state.whole) columns = {};
  for (const [name, values] of Object.entries(state.columns)) {
    columns[name] = state.whole ? values : columns[name].concat(values);
  }
  byId("time").textContent = `${state.time_s.toFixed(1)} of ${layout.duration_s} s`;
  Object.assign(byId("link"), { textContent: state.link, className: state.link === "up" ? "good" : "bad" });
  byId("missed").textContent = state.missed;
  byId("faults").textContent = state.faults.slice(0, 40).join(", ") + (state.faults.length > 40 ? ` and ${state.faults.length - 40} more` : "") || "none";
  for (const tunable of layout.listed) {
    const field = byId(`knob-${tunable.name}`);
    if (tunable.label && field.form.contains(document.activeElement)) continue; // A stimulus may move at every tick.
    // Only a value that has changed is written, so that what the user is typing stays.
    if (tunable.shown !== state.knobs[tunable.name]) {
      tunable.shown = state.knobs[tunable.name];
      const value = Number.isInteger(tunable.shown) ? tunable.shown : Number(tunable.shown?.toPrecision(6));
      field.value = value && Math.abs(value) < 1e-3 ? value.toExponential() : value;
    }
  }
}

function setVerdict(word, tone, sentence) {
  Object.assign(byId("verdict"), { textContent: word, className: `badge ${tone}` });
  byId("about").textContent = sentence;
}

async function watch() {
  while (!(layout = await ask("layout"))) await pause();
  byId("name").textContent = layout.name;
  showKnobs();
  Object.assign(byId("find-knob"), { hidden: layout.knobs.length <= MAX_KNOBS, oninput: showKnobs });
  shown = new Set(layout.shown);
  if (!location.hash) byId("reply").textContent = "To tune, open the whole address that the run printed: it ends in the token.";
  for (const [index, panel] of layout.panels.entries()) {
    panel.chart = element("div", { className: "chart" });
    byId("panels").append(element("figure", { hidden: !shown.has(index) }, element("figcaption", {}, panel.title), panel.chart));
  }
  const chooses = shown.size < layout.panels.length;
  if (chooses) addChooser(layout.panels.map((panel) => panel.title), shown, showPanel);
  byId("span").onchange = () => drawPanels(true);
  setVerdict("RUNNING", "plain", layout.about);
  for (let first = true; ; first = false) {
    const count = lacksHistory ? 0 : columns.tick.length, panels = chooses ? `&panels=${[...shown]}` : "";
    lacksHistory = false;
    const state = await ask(`state?from=${count && count < MAX_POINTS ? columns.tick.at(-1) + 1 : 0}${panels}`);
    // A tab in the background asks so seldom that the next run may have taken the port meanwhile.
    if (state.run !== layout.run) return location.reload();
    show(state);
    if (state.verdict) {
      const { status, reason, caveat } = state.verdict;
      const lead = reason ? `Reason: ${reason}. ` : caveat && `But ${caveat}. `;
      setVerdict(status.toUpperCase(), TONES[status], `${lead}The report is in the run folder.`);
      Object.assign(byId("link"), { textContent: "closed", className: "" });
      byId("chooser").hidden = true; // The monitor is about to go.
      return drawPanels(true);
    }
    await Promise.all([pause(), drawPanels(first || (chooses && !count))]);
  }
}

// The next run's address differs only in its token, and for that a browser loads nothing.
addEventListener("hashchange", () => location.reload());
watch().catch((error) => setVerdict("NOT CONNECTED", "warn", `${error.message} The run may be over: see its folder.`));
