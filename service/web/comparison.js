// A recording before and after: the service's min/max envelopes, and its spectra.
import { $, options } from "./dom.js";
import { colour, draw, legendItem, line } from "./plots.js";

let previews = { before: [], after: [] };
let span = { start: 0, stop: 1 }; // as shares of the length
let zoomTo;

/** Down to each bin's minimum and up to its maximum: a band where there are many samples, a line where few. */
function envelope(trace, color) {
  const x = trace.min.flatMap((_, bin) => Array(2).fill(trace.start + bin * trace.step));
  return line(x, trace.min.flatMap((low, bin) => [low, trace.max[bin]]), color, 1.2);
}

function render() {
  const at = $("channel").selectedIndex;
  const before = previews.before[at];
  const namesakes = previews.after.filter((trace) => trace.name === before.name);
  const after = namesakes.length === 1 ? namesakes[0] : previews.after[at];
  const shown = [[before, colour("before"), "before"], [after, colour("accent"), "after"]].filter(([trace]) => trace);
  $("try-legend").replaceChildren(...shown.map(([, color, label]) => legendItem(color, label)));
  const unit = before.unit && !before.name.endsWith(`[${before.unit}]`) ? ` [${before.unit}]` : "";
  $("time-caption").textContent = before.name + unit;
  const range = [span.start * before.duration, span.stop * before.duration];
  const inTime = { xaxis: { title: before.fs ? "seconds" : "samples", range }, yaxis: { fixedrange: true } };
  draw("plot-time", shown.map(([trace, color]) => envelope(trace, color)), inTime).then((plot) => {
    plot.removeAllListeners("plotly_relayout");
    plot.removeAllListeners("plotly_doubleclick");
    plot.on("plotly_doubleclick", () => zoomTo({ start: 0, stop: 1 }));
    plot.on("plotly_relayout", (change) => {
      const shares = [0, 1].map((end) => change[`xaxis.range[${end}]`] / before.duration);
      const [start, stop] = [Math.max(shares[0], 0), Math.min(shares[1], 1)];
      if (start < stop) zoomTo({ start, stop });
    });
  });
  const spectra = shown.map(([trace, color]) => line(trace.freqs_hz.slice(1), trace.density_db.slice(1), color, 1.4));
  const xaxis = { title: before.fs ? "Hz" : "cycles a sample", type: before.freqs_hz[0] < 0 ? "linear" : "log" };
  draw("plot-spectrum", spectra, { xaxis });
}

export function show(before, after = [], shownSpan = { start: 0, stop: 1 }) {
  const chosen = $("channel").selectedIndex;
  [previews, span] = [{ before, after }, shownSpan];
  $("comparison").hidden = !before.length;
  $("channel").replaceChildren(...options(before.map((trace, at) => [at, trace.name])));
  $("channel").selectedIndex = before[chosen] ? chosen : 0;
  $("zoom-out").disabled = span.start === 0 && span.stop === 1;
  if (before.length) render();
}

/** `onZoom` fetches previews of a span, and shows them. */
export function start(onZoom) {
  zoomTo = onZoom;
  $("channel").addEventListener("change", render);
  $("zoom-out").addEventListener("click", () => {
    $("zoom-in").focus();
    zoomTo({ start: 0, stop: 1 });
  });
  $("zoom-in").addEventListener("click", () => {
    const margin = (span.stop - span.start) * 0.375;
    zoomTo({ start: span.start + margin, stop: span.stop - margin });
  });
}
