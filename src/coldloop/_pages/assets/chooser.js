// Lets the user tick which of many charts are drawn. `show` is called with a chart's number and its new state.
const MAX_LISTED = 200;

function addChooser(titles, shown, show) {
  const box = document.getElementById("chooser"), search = box.querySelector("input"), list = box.querySelector("div");
  const matching = () => [...titles.keys()].filter((i) => titles[i].toLowerCase().includes(search.value.trim().toLowerCase()));
  const count = () => (box.querySelector("summary").textContent = `Signals: ${shown.size} of ${titles.length} charts are drawn`);
  function set(index, isShown) {
    isShown ? shown.add(index) : shown.delete(index);
    show(index, isShown);
    count();
    dispatchEvent(new Event("resize")); // Its neighbours now have another width.
  }
  function fill() {
    const found = matching().sort((a, b) => shown.has(b) - shown.has(a));
    list.replaceChildren(...found.slice(0, MAX_LISTED).map((index) => {
      const label = document.createElement("label"), tick = document.createElement("input");
      Object.assign(tick, { type: "checkbox", checked: shown.has(index), onchange: () => set(index, tick.checked) });
      label.append(tick, titles[index]);
      return label;
    }));
    const rest = found.length - MAX_LISTED;
    box.querySelector("p").textContent = rest > 0 ? `${rest} more. Type a part of a name to find them.` : found.length ? "" : "No chart has that name.";
  }
  search.oninput = fill;
  box.querySelector("button").onclick = () => {
    for (const index of [...shown]) set(index, false);
    fill();
  };
  box.hidden = false;
  count();
  fill();
}
