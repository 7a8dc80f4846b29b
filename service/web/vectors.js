// B(z) as a sum of vectors: the terms b[n] z^-n, head to tail, for a z on the unit circle.
import { $, number } from "./dom.js";
import { OVERLAY_COLOURS, colour, draw, line, notice, parts } from "./plots.js";

const MOST_TERMS = 5000;
const MOST_ARROWS = 40;

/** The running sums of c[n] z^-n, from 0. */
function partialSums(coefficients, turns) {
  const { re, im } = parts(coefficients);
  const [x, y] = [[0], [0]];
  re.forEach((real, n) => {
    const [cos, sin] = [Math.cos(2 * Math.PI * turns * n), -Math.sin(2 * Math.PI * turns * n)];
    x.push(x[n] + real * cos - im[n] * sin);
    y.push(y[n] + real * sin + im[n] * cos);
  });
  return { x, y, size: Math.hypot(x.at(-1), y.at(-1)) };
}

const arrowheads = (color, size) => ({
  mode: "lines+markers",
  marker: { symbol: "arrow", angleref: "previous", size, color },
});

export function drawVectors(design, hz) {
  const b = design.b ?? design.taps;
  if (!b || parts(b).re.length > MOST_TERMS) {
    $("vector-sum").textContent = "";
    return draw("plot-vectors", [], notice("This chain has no single short B(z)."));
  }
  const { x, y, size } = partialSums(b, hz / design.fs);
  const below = partialSums(design.a ?? [1], hz / design.fs).size;
  const terms = {
    ...line(x, y, colour("accent")),
    ...(x.length <= MOST_ARROWS ? arrowheads(colour("accent"), 10) : {}),
    text: x.map((_, n) => (n ? `up to b[${n - 1}]` : "0")),
    hoverinfo: "text+x+y",
  };
  const sum = { ...line([0, x.at(-1)], [0, y.at(-1)], OVERLAY_COLOURS[0], 3), ...arrowheads(OVERLAY_COLOURS[0], 14) };
  const angle = (Math.atan2(y.at(-1), x.at(-1)) * 180) / Math.PI;
  $("vector-sum").textContent =
    `The ${x.length - 1} terms (blue) sum to B (orange): length ${number(size)} at ${number(angle, 3)}°. ` +
    `|A| is ${number(below)}, so one pass has a gain of ${number(size / below)}.`;
  const axis = { exponentformat: "power" };
  const layout = { xaxis: { ...axis, title: "real part" }, yaxis: { ...axis, scaleanchor: "x" } };
  return draw("plot-vectors", [terms, sum], layout);
}
