// Draws, or redraws, one chart in the house style.
function draw(element, { data, layout }) {
  const plain = { automargin: true, zeroline: false, gridcolor: "#e8eaed", exponentformat: "none" };
  const axis = (own) => ({ ...plain, ...own, title: { standoff: 8, ...own.title } });
  return Plotly.react(
    element,
    data,
    {
      margin: { l: 10, r: 14, t: 8, b: 10 },
      font: { family: "system-ui, sans-serif", size: 12, color: "#202124" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      showlegend: data.length > 1,
      // On a touch screen, a drag should scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      uirevision: 1,
      ...layout,
      xaxis: axis(layout.xaxis),
      yaxis: axis(layout.yaxis),
    },
    { responsive: true, displayModeBar: false },
  );
}
