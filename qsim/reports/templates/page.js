// Draws the charts of a report with plotly.js, from the JSON written by encoding.py.
(() => {
  "use strict";
  const data = JSON.parse(document.getElementById("report-data").textContent);
  const INK = "#1c2430", GREY = "#8a93a0", GRID = "#eceef2";
  const MONDAY = Date.UTC(2024, 0, 1), DAY = 86400;

  // plotly reads a few HTML tags in any text, so users' text is escaped.
  const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const isNames = Array.isArray;
  const isDates = (reference) => !isNames(reference) && data.arrays[reference][0] === "t";
  const isLine = (trace) => trace.kind === "line" || trace.kind === "steps";
  const isHorizontal = (trace) => isNames(trace.y);

  function values(reference) {
    if (reference === undefined) return undefined;
    if (isNames(reference)) return reference.map(literal);
    const text = data.arrays[reference];
    const bytes = Uint8Array.from(atob(text.slice(1)), (character) => character.charCodeAt(0));
    return Array.from(new (text[0] === "f" ? Float32Array : Float64Array)(bytes.buffer));
  }

  function format(value, axis) {
    if (!Number.isFinite(value)) return "";
    const shown = axis.percent ? 100 * value : value;
    const digits = Math.abs(shown) >= 1e4 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
    const text = shown && Math.abs(shown) < 1e-4 ? shown.toExponential(2) : shown.toLocaleString("en", digits);
    return text + (axis.percent ? "%" : "");
  }

  // How the x values of a chart are given to plotly. A clock is a date axis in an arbitrary week.
  function xScale(chart) {
    const { clock } = chart.x;
    const date = (ms) => (Number.isFinite(ms) ? new Date(Math.round(ms)).toISOString().slice(0, -1) : null);
    if (chart.traces.some((trace) => isNames(trace.x))) return { place: (x) => x, unit: 1, layout: { type: "category" } };
    if (chart.traces.some((trace) => isDates(trace.x))) return { place: date, unit: 1, layout: { type: "date" } };
    if (!clock) return { place: (x) => x, unit: 1, layout: {} };
    const ends = chart.traces.flatMap((trace) => values(trace.kind === "spans" ? trace.high : trace.x));
    const days = (clock.unit * ends.reduce((a, b) => (b > a ? b : a), 0)) / DAY;
    const day = [days > 7 || (days > 1 && !clock.weekdays) ? "day %-j" : "", clock.weekdays ? "%a" : ""].join(" ").trim();
    const tickformatstops = [
      { dtickrange: [null, 59999], value: "%H:%M:%S" },
      { dtickrange: [60000, 1000 * DAY - 1], value: day ? `%H:%M\n${day}` : "%H:%M" },
      { dtickrange: [1000 * DAY, null], value: day || "%H:%M" },
    ];
    const layout = { type: "date", tickformatstops, hoverformat: `${day} %H:%M`.trim() };
    return { place: (x) => date(MONDAY + 1000 * (clock.start + clock.unit * x)), unit: 1000 * clock.unit, layout };
  }

  function decoded(trace) {
    const [x, y, low, high] = [trace.x, trace.y, trace.low, trace.high].map(values);
    const colour = trace.colour ?? (trace.style === "faint" ? GREY : INK);
    return { ...trace, x, y, low, high, colour, horizontal: isHorizontal(trace) };
  }

  // The hover text of each point: its value, its interval and its note.
  function readings(trace, axis) {
    return (trace.horizontal ? trace.x : trace.y).map((value, i) => {
      const known = trace.low && trace.high && trace.high[i] > trace.low[i];
      const interval = known ? ` (${format(trace.low[i], axis)} to ${format(trace.high[i], axis)})` : "";
      const note = trace.notes?.[i] ? `<br>${literal(trace.notes[i])}` : "";
      return `${literal(trace.name)}: <b>${format(value, axis)}</b>${interval}${note}`;
    });
  }

  function band(trace, x, shape, extend) {
    const known = (i) => Number.isFinite(trace.low[i] + trace.high[i]);
    const [low, high] = [extend(trace.low), extend(trace.high)];
    const outline = { x: [], y: [] };
    for (let first = 0, last; first < trace.low.length; first = last + 1) {
      for (last = first; last < trace.low.length && known(last); ) last++;
      const edge = (bound) => {
        const points = [];
        for (let i = first; i < last; i++) {
          points.push([x[i], bound[i]]);
          if (shape === "hv" && i + 1 < x.length) points.push([x[i + 1], bound[i]]);
        }
        return points;
      };
      for (const [px, py] of [...edge(low), ...edge(high).reverse(), [null, null]]) {
        outline.x.push(px);
        outline.y.push(py);
      }
    }
    const opacity = trace.style === "reference" ? 0.16 : 0.2;
    return { ...outline, mode: "none", fill: "toself", fillcolor: trace.colour, opacity, hoverinfo: "skip", showlegend: false };
  }

  function lines(trace, chart, scale) {
    const count = trace.y.length / (trace.curves ?? 1), shape = trace.kind === "steps" ? "hv" : "linear";
    const extend = (items) => (trace.x.length > count ? [...items, items.at(-1)] : items);
    const x = trace.x.map(scale.place), faint = trace.style === "faint";
    const dash = { reference: "5px,3px", dashed: "7px,4px" }[trace.style] ?? "solid";
    const line = { color: trace.colour, width: faint ? 1 : trace.style === "reference" ? 1.4 : 2, dash, shape };
    if (trace.curves !== undefined) {
      const curves = Array.from({ length: trace.curves }, (_, i) => extend(trace.y.slice(i * count, (i + 1) * count)));
      const joined = { x: curves.flatMap(() => [...x, null]), y: curves.flatMap((curve) => [...curve, null]) };
      return [{ ...joined, mode: "lines", line, opacity: faint ? 0.35 : 0.6, hoverinfo: "skip" }];
    }
    const mode = count < 15 && shape === "linear" && trace.style === "plain" ? "lines+markers" : "lines";
    const drawn = { x, y: extend(trace.y), mode: count === 1 && x.length === 1 ? "markers" : mode, line, marker: { size: 5, color: trace.colour } };
    Object.assign(drawn, { opacity: faint ? 0.6 : 1, hovertext: extend(readings(trace, chart.y)) });
    return trace.low && trace.high ? [band(trace, x, shape, extend), drawn] : [drawn];
  }

  function marks(trace, chart, scale) {
    const [amounts, axis] = trace.horizontal ? [trace.x, chart.x] : [trace.y, chart.y];
    const drawn = { x: trace.x.map(scale.place), y: trace.y, hovertext: readings(trace, axis), marker: { color: trace.colour } };
    if (trace.low && trace.high) {
      const array = amounts.map((value, i) => trace.high[i] - value), arrayminus = amounts.map((value, i) => value - trace.low[i]);
      const color = trace.kind === "bars" ? INK : trace.colour;
      drawn[trace.horizontal ? "error_x" : "error_y"] = { type: "data", array, arrayminus, color, thickness: 1.2, width: 4 };
    }
    if (trace.kind === "dots") {
      const size = amounts.length > 30 ? 5 : amounts.length > 1 && !trace.horizontal ? 8 : 11;
      Object.assign(drawn.marker, { size, symbol: trace.style === "dashed" ? "circle-open" : "circle" });
      return [{ ...drawn, mode: "markers", opacity: trace.style === "faint" ? 0.5 : 0.9 }];
    }
    if (trace.x.length > trace.y.length) {
      drawn.x = trace.y.map((_, i) => scale.place((trace.x[i] + trace.x[i + 1]) / 2));
      drawn.width = trace.y.map((_, i) => (trace.x[i + 1] - trace.x[i]) * scale.unit);
      drawn.marker.line = { color: "#fff", width: trace.y.length > 150 ? 0 : 0.5 };
    }
    return [{ ...drawn, type: "bar", orientation: trace.horizontal ? "h" : "v", opacity: trace.style === "faint" ? 0.45 : 0.85 }];
  }

  function spans(trace, chart, scale) {
    const when = (x) => (scale.layout.type === "date" ? scale.place(x).slice(11, 16) : format(x, chart.x));
    const note = (i) => (trace.notes?.[i] ? `<br>${literal(trace.notes[i])}` : "");
    return [{
      type: "bar", orientation: "h", y: trace.y, width: 0.7, marker: { color: trace.colour },
      base: trace.x.map(scale.place), x: trace.x.map((start, i) => (trace.high[i] - start) * scale.unit),
      hovertext: trace.x.map((start, i) => `${literal(trace.name)}: <b>${when(start)} to ${when(trace.high[i])}</b>${note(i)}`),
    }];
  }

  const DRAW = { line: lines, steps: lines, bars: marks, dots: marks, spans };

  // On a log axis, plotly's own choice labels every digit, and the labels overlap.
  function logTicks(axis, shown) {
    const logs = shown.filter((value) => value > 0).map(Math.log10);
    const decades = logs.reduce((a, b) => Math.max(a, b), -Infinity) - logs.reduce((a, b) => Math.min(a, b), Infinity);
    return { tickformat: axis.percent ? ".3~p" : ",.3~r", ...(decades > 0.6 && decades < 9 && { dtick: decades > 3 ? 1 : "D2" }) };
  }

  function axisLayout(axis, shown = []) {
    return {
      title: { text: literal(axis.label ?? ""), standoff: 8 }, automargin: true, gridcolor: GRID, zerolinecolor: "#cfd4db",
      type: axis.log ? "log" : "linear", rangemode: axis.from_zero ? "tozero" : "normal", exponentformat: "power", minexponent: 6,
      separatethousands: true, ...(axis.percent && { tickformat: ".3~p", hoverformat: ".3~p" }),
      ...(axis.log && { minorloglabels: "complete", ...logTicks(axis, shown) }), ticklabelstandoff: 4,
    };
  }

  // A line that runs far from the first is left out of the initial view. The lower panel shows it.
  function rangeAround(traces) {
    const extent = (items) => items.filter(Number.isFinite).reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
    const [low, high] = extent([traces[0].y, traces[0].low ?? [], traces[0].high ?? []].flat());
    const [least, most] = extent(traces.flatMap((trace) => trace.y)), room = high - low;
    return room > 0 && most - least > 3 * room ? { range: [Math.max(least, low - room), Math.min(most, high + room)] } : {};
  }

  function figure(chart, hidden) {
    const scale = xScale(chart), traces = chart.traces.map(decoded), listed = new Set();
    const drawn = (trace, rank, panel) => DRAW[trace.kind](trace, chart, scale).map((part) => {
      const showlegend = part.showlegend !== false && trace.name !== "" && !listed.has(trace.name);
      if (showlegend) listed.add(trace.name);
      const visible = hidden.has(trace.name) ? "legendonly" : true;
      const hover = part.hovertext && { hovertemplate: "%{hovertext}<extra></extra>" };
      const layer = part.fill || trace.style === "faint" ? 0 : trace.style === "reference" ? 2 : 1;
      return { ...part, ...hover, name: literal(trace.name), legendgroup: trace.name, legendrank: rank, showlegend, visible, yaxis: panel, layer };
    });
    const parts = traces.flatMap((trace, rank) => drawn(trace, rank, "y"));
    const rows = new Set(traces.flatMap((trace) => (trace.horizontal ? trace.y : []))).size;
    const sideBySide = chart.stacked ? 1 : Math.max(1, traces.filter((trace) => trace.kind === "bars").length);
    const unified = !rows && listed.size <= 14 && traces.some((trace) => trace.kind !== "dots") && !chart.x.log;
    const layout = {
      height: (rows ? 100 + rows * Math.max(rows > 15 ? 18 : 28, 14 * sideBySide) : chart.differences ? 450 : 340) + 10 * Math.min(listed.size >> 2, 8),
      margin: { l: 10, r: 14, t: 10, b: 10 }, font: { family: "system-ui, sans-serif", size: 12, color: "#3d4654" },
      xaxis: { ...axisLayout(chart.x, traces.flatMap((trace) => trace.x)), ...scale.layout, spikethickness: 1, spikecolor: GREY, spikedash: "solid" },
      yaxis: { ...axisLayout(chart.y, traces.flatMap((trace) => trace.y)), ...(rows && { type: "category", autorange: "reversed", dtick: 1 }) },
      showlegend: listed.size > 0, hovermode: unified ? "x unified" : "closest", hoverlabel: { bgcolor: "#fff", bordercolor: "#cfd4db", font: { color: INK } },
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", itemdoubleclick: false, traceorder: "normal", maxheight: 0.25 },
      barmode: chart.stacked ? "stack" : traces.some((trace) => trace.kind === "spans" || trace.x.length > trace.y.length) ? "overlay" : "group",
    };
    if (chart.differences) {
      const less = (items) => items?.map((value, i) => value - traces[0].y[i]);
      parts.push(...traces.filter(isLine).flatMap((trace, rank) => drawn({ ...trace, y: less(trace.y), low: less(trace.low), high: less(trace.high) }, rank, "y2")));
      Object.assign(layout.yaxis, { domain: [0.42, 1] }, rangeAround(traces));
      layout.yaxis2 = { ...axisLayout({ label: chart.differences, percent: chart.y.percent }), domain: [0, 0.33], zeroline: false };
      layout.xaxis.anchor = "y2";
    }
    return { data: parts.sort((a, b) => a.layer - b.layer), layout };
  }

  const CONFIG = {
    responsive: true, displaylogo: false, showTips: false,
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]], toImageButtonOptions: { filename: "chart", scale: 2 },
  };

  function element(tag, parent, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // One block of charts with its menus. A hidden name stays hidden in all of the block's charts.
  function build(section, { menus, options }) {
    const hidden = new Set(), bar = element("div", section, { className: "menus" });
    const panels = element("div", section, { className: "panels" });
    const plots = () => panels.querySelectorAll(".chart");
    const selects = menus.map((name, level) => {
      const label = element("label", bar, { textContent: name, hidden: new Set(options.map(([key]) => key[level])).size < 2 });
      return element("select", label, { name, onchange: show });
    });

    function toggle({ data: parts, curveNumber }) {
      const name = parts[curveNumber].legendgroup;
      if (!hidden.delete(name)) hidden.add(name);
      for (const plot of plots()) {
        Plotly.restyle(plot, { visible: plot.data.map((part) => (hidden.has(part.legendgroup) ? "legendonly" : true)) });
      }
      return false;
    }

    function show() {
      let left = options;
      selects.forEach((select, level) => {
        const offered = [...new Set(left.map(([key]) => key[level]))];
        const chosen = offered.includes(select.value) ? select.value : offered[0];
        select.replaceChildren(...offered.map((text) => new Option(text, text, false, text === chosen)));
        left = left.filter(([key]) => key[level] === chosen);
      });
      plots().forEach((plot) => Plotly.purge(plot));
      panels.replaceChildren();
      const charts = left[0][1].map((index) => data.charts[index]);
      const homes = charts.map((chart) => {
        const frame = element("figure", panels), caption = element("figcaption", frame, { textContent: chart.title });
        if (chart.thinned) element("span", caption, { className: "quiet", textContent: " (not every point is drawn)" });
        return element("div", frame, { className: "chart" });
      });
      charts.forEach((chart, i) => {
        const { data: parts, layout } = figure(chart, hidden);
        homes[i].style.height = `${layout.height}px`;
        Plotly.newPlot(homes[i], parts, layout, CONFIG);
        homes[i].on("plotly_legendclick", toggle);
      });
    }
    show();
  }

  // Charts inside a closed fold are drawn when it is opened.
  const waiting = new Map([...document.querySelectorAll("section.charts")].map((section, i) => [section, data.groups[i]]));
  function drawVisible() {
    for (const [section, group] of waiting) {
      if (!section.closest("details:not([open])") && waiting.delete(section)) build(section, group);
    }
  }
  function openTarget() {
    const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
    if (target?.tagName === "DETAILS") target.open = true;
  }
  document.addEventListener("toggle", drawVisible, true);
  addEventListener("hashchange", openTarget);
  openTarget();
  drawVisible();
})();
