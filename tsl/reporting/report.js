// Draws the report's charts. Names go into the page as text nodes, and to Plotly only escaped.
const [BLUE, ORANGE, GREEN, INK, RED] = ["#1f6fb2", "#d9730d", "#2e8b57", "#22272e", "#c62828"];
const [SHOWN, RECENT] = [200, 150];
const MARKS = {
  outlier: ["x", 11],
  shift: ["square-open", 11],
  return: ["square", 8],
  shut: ["diamond-open", 11],
  closure: ["circle-open", 7],
  ended: ["circle", 5],
  dip: ["triangle-down-open", 8],
};
const CONFIG = {
  displaylogo: false,
  responsive: true,
  doubleClick: "autosize",
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
};

function unpacked(text, Kind) {
  return Array.from(new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer));
}

function layout(xaxis, yaxis = {}) {
  return {
    margin: { t: 30, r: 10, b: 40, l: 60 },
    hovermode: "x unified",
    legend: { orientation: "h", y: 1.12 },
    xaxis,
    yaxis: { hoverformat: ",.6~g", ...yaxis },
  };
}

function band(x, low, high, colour) {
  const edge = { x, mode: "lines", line: { width: 0 }, showlegend: false };
  return [
    { ...edge, y: low, name: "lower bound" },
    { ...edge, y: high, name: "upper bound", fill: "tonexty", fillcolor: colour + "30" },
  ];
}

function bars(middle, low, high) {
  const [array, arrayminus] = [high, low].map((end) => end.map((v, i) => Math.abs(v - middle[i])));
  return { array, arrayminus, symmetric: false };
}

const inARow = (value, i, values) => Number.isFinite(value + values[i - 1]);

function tracesOf(data, entry) {
  const [axis, packed, held, parts, steps, marks] = entry.slice(5);
  const times = unpacked(data.axes[axis], Float64Array);
  const values = unpacked(packed, Float32Array);
  const take = (count) => values.splice(0, count);
  const past = times.slice(0, times.length - steps);
  const [y, tested, traces] = [take(past.length), past.slice(past.length - held), []];
  const fitted = take(held);
  const bounds = parts > 1 ? [take(held), take(held)] : null;
  // A costly model is scored at a few origins, which no line would join.
  const sparse = 2 * fitted.filter(Number.isFinite).length < held && !fitted.some(inARow);
  if (bounds && !sparse) traces.push(...band(tested, ...bounds, BLUE));
  traces.push({ x: past, y, name: "actual", line: { color: INK, width: 1 } });
  const backtest = { x: tested, y: fitted, name: "backtest", line: { color: BLUE, width: 1.3 } };
  const dots = { mode: "markers", marker: { color: BLUE, size: 4 } };
  if (sparse && bounds) dots.error_y = { ...bars(fitted, ...bounds), thickness: 0.7, width: 0 };
  if (held) traces.push(sparse ? { ...backtest, ...dots } : backtest);
  if (steps) {
    const [x, ahead, low, high] = [times.slice(past.length), take(steps), take(steps), take(steps)];
    const error_y = { ...bars(ahead, low, high), visible: steps < 3 };
    traces.push(...band(x, low, high, ORANGE));
    traces.push({ x, y: ahead, name: "forecast", line: { color: ORANGE }, error_y });
  }
  // What is left are the published forecasts of the latest rows, and their bounds.
  const issued = values.length / 3;
  if (issued) {
    const [x, published, low, high] = [past.slice(-issued), take(issued), take(issued), take(issued)];
    traces.push(...band(x, low, high, GREEN));
    const mode = published.every(Number.isFinite) && issued > 1 ? "lines" : "lines+markers";
    traces.push({ x, y: published, name: "published", mode, line: { color: GREEN, width: 1.5 }, marker: { size: 4 } });
  }
  for (const kind of new Set(marks.map((mark) => mark[2]))) {
    const spans = marks.filter((mark) => mark[2] === kind);
    const x = past.filter((time) => spans.some(([from, until]) => from <= time && time <= until));
    const [symbol, size] = MARKS[kind] || ["triangle-up", 11];
    traces.push({
      x,
      y: x.map((time) => y[past.indexOf(time)]),
      name: MARKS[kind] ? kind : `alarm: ${kind}`,
      mode: "markers",
      marker: { color: RED, size, symbol },
    });
  }
  return traces;
}

// The axes' first ranges. Beside a long history, a forecast would be too small to read.
function latest(traces) {
  const [actual, ahead] = ["actual", "forecast"].map((name) => traces.find((t) => t.name === name));
  const from = ahead && actual.x.at(-Math.max(RECENT, 8 * ahead.x.length));
  if (from === undefined) return [{}, {}];
  const shown = traces.flatMap((t) => t.y.filter((v, i) => t.x[i] >= from && Number.isFinite(v)));
  const padded = (low, high, share) => ({ range: [low - share * (high - low), high + share * (high - low)] });
  return [padded(from, ahead.x.at(-1), 0.01), padded(Math.min(...shown), Math.max(...shown), 0.05)];
}

const asText = (name) => name.replace(/[&<>]/g, (sign) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[sign]);

function drawParts(element, { times, parts }, xaxis) {
  const colours = [BLUE, ORANGE, GREEN, "#7b52ab", RED, "#8c6d31", "#17a2b8"];
  const traces = parts.map(([name, y], index) => {
    const color = name === "baseline" ? "#c4cad0" : colours[(index - 1) % colours.length];
    return { x: times, y, type: "bar", name: asText(name), marker: { color } };
  });
  Plotly.newPlot(element, traces, { ...layout(xaxis), barmode: "relative" }, CONFIG);
}

function drawAccuracy(element, { step, test, seasonal_naive }) {
  const traces = [
    { x: step, y: test, name: "model", line: { color: BLUE } },
    { x: step, y: seasonal_naive, name: "seasonal Naive", line: { color: "#9aa3ab" } },
  ];
  const xaxis = { title: { text: "step ahead" }, dtick: Math.ceil(step.length / 12) };
  Plotly.newPlot(element, traces, layout(xaxis, { title: { text: "MASE" }, rangemode: "tozero" }), CONFIG);
}

function explore(section, data) {
  const find = (selector) => section.querySelector(selector);
  const timeAxis = () => ({ type: data.dated ? "date" : "linear" });
  let [column, direction, chosen] = [null, -1, null]; // they come worst first

  function show(entry) {
    chosen = entry;
    find(".chosen").textContent = entry[0];
    find(".absent").hidden = entry.length > 5;
    const traces = entry.length > 5 ? tracesOf(data, entry) : [];
    const [x, y] = latest(traces);
    Plotly.react(find(".chart"), traces, layout({ ...timeAxis(), ...x }, y), CONFIG);
  }

  function list(pickFirst) {
    const wanted = find("input").value.trim().toLowerCase();
    const key = (entry) => entry[column] ?? -Infinity;
    const found = data.series.filter((entry) => entry[0].toLowerCase().includes(wanted));
    if (column !== null) found.sort((a, b) => direction * ((key(a) > key(b)) - (key(a) < key(b))));
    const exact = found.find((entry) => entry[0].toLowerCase() === wanted);
    if (pickFirst && found.length) show(exact || found[0]);
    const rows = found.slice(0, SHOWN).map((entry) => {
      const row = document.createElement("tr");
      for (const cell of entry.slice(0, 5)) row.insertCell().textContent = cell ?? "-";
      row.className = entry === chosen ? "picked" : "";
      row.tabIndex = 0;
      row.onclick = () => (show(entry), list(false));
      row.onkeydown = (event) => event.key === "Enter" && row.click();
      return row;
    });
    find(".series tbody").replaceChildren(...rows);
    find(".count").textContent = `${rows.length} of ${found.length} shown`;
  }

  find("input").oninput = () => list(true);
  section.querySelectorAll(".series th").forEach((header, index) => {
    header.onclick = () => {
      [column, direction] = [index, index === column ? -direction : index ? -1 : 1];
      list(false);
    };
  });
  list(true);
  if (data.parts) drawParts(find(".parts"), data.parts, timeAxis());
  if (data.byStep) drawAccuracy(find(".accuracy"), data.byStep);
  if (data.gains) {
    const { times, byTime, steps, byStep } = data.gains;
    const percent = () => ({ ticksuffix: "%", rangemode: "tozero" });
    const line = { x: times, y: byTime, name: "so far", line: { color: BLUE } };
    const bars = { x: steps, y: byStep, type: "bar", name: "gain", marker: { color: BLUE } };
    const stepAxis = { title: { text: "step ahead" }, dtick: Math.ceil(steps.length / 10) };
    Plotly.newPlot(find(".by-time"), [line], layout(timeAxis(), percent()), CONFIG);
    Plotly.newPlot(find(".by-step"), [bars], layout(stepAxis, percent()), CONFIG);
  }
}

JSON.parse(document.getElementById("data").textContent).forEach((data, index) =>
  explore(document.querySelectorAll("section")[index], data),
);
