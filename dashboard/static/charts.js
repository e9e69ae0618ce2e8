// The look that all charts share. Plotly reads markup in its labels, so it is given no user's text.

export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const wash = (name, opacity) =>
  colour(name) + Math.round(255 * opacity).toString(16).padStart(2, "0");

export const line = (name, colourName, x, y, more = {}) =>
  ({ name, x, y, mode: x.length > 1 ? "lines" : "markers", line: { color: colour(colourName), width: 2 }, ...more });

export function draw(id, traces, { xaxis, yaxis, ...layout }, config = {}) {
  const axis = ({ title, ...more }) => ({
    title: { text: title, standoff: 6 },
    gridcolor: colour("line"),
    zeroline: false,
    // Dragging across a chart must scroll the page on a phone.
    fixedrange: true,
    automargin: true,
    ticklabelstandoff: 4,
    ...more,
  });
  const shared = {
    font: { family: "system-ui, sans-serif", size: 12, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    margin: { l: 8, r: 10, t: 28, b: 8 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
    dragmode: false,
    xaxis: axis(xaxis),
    yaxis: axis(yaxis),
  };
  return Plotly.react(id, traces, { ...shared, ...layout }, { displayModeBar: false, responsive: true, ...config });
}

// Regret's two parts, stacked so that the upper edge is the total.
export const regretParts = (x, distribution, stateSpace, format) =>
  [["Habits (distribution)", "blue", distribution], ["Places (state-space)", "amber", stateSpace]].map(
    ([name, colourName, y]) => line(name, colourName, x, y, {
      stackgroup: "regret",
      fillcolor: wash(colourName, 0.25),
      hovertemplate: `%{y:${format}}`,
    }));
