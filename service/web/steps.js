// Which fields each step has, and how what was typed becomes its JSON.

const IIR = ["butter", "cheby1", "cheby2", "ellip", "bessel"];
export const METHODS = {
  butter: "Butterworth", cheby1: "Chebyshev I", cheby2: "Chebyshev II", ellip: "Elliptic", bessel: "Bessel",
  window: "FIR, window", remez: "FIR, equiripple", firls: "FIR, least squares",
};

// Text that is no number is sent as it is, so that the service words every error.
export const toNumber = (text) => (text.trim() && Number.isFinite(Number(text)) ? Number(text) : text);

function toList(text) {
  const real = String.raw`(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?`;
  const complex = new RegExp(`^([+-]?${real}(?=[+-]|$))?(?:([+-]?${real})[ij])?$`, "i");
  const parts = text.split(/[\s,;[\]]+/).filter(Boolean).map((word) => word.match(complex));
  if (parts.includes(null)) return text;
  const [re, im] = [1, 2].map((group) => parts.map((part) => Number(part[group] ?? 0)));
  return im.some(Boolean) ? { re, im } : re;
}

const toRows = (text) => text.split(/[\n;\]]+/).map(toList).filter((row) => row.length !== 0);
const toWidths = (text) => (/[\s,]/.test(text) ? toList(text) : toNumber(text));
const list = (label) => ({ label, parse: toList, long: true });
const recursive = (step) => IIR.includes(step.method);

export const FIELDS = {
  cutoff_hz: { label: "Cutoff, Hz" },
  low_hz: { label: "Low, Hz" },
  high_hz: { label: "High, Hz" },
  method: { label: "Method", choices: Object.entries(METHODS) },
  order: { label: "Order", when: recursive },
  num_taps: { label: "Taps", when: (step) => !recursive(step) },
  transition_hz: { label: "Transition, Hz", parse: toWidths, hint: "optional" },
  ripple_db: { label: "Ripple, dB", when: (step) => step.transition_hz || ["cheby1", "ellip"].includes(step.method) },
  attenuation_db: {
    label: "Attenuation, dB",
    when: (step) => step.transition_hz || ["cheby2", "ellip"].includes(step.method),
  },
  freq_hz: { label: "Frequency, Hz" },
  q: { label: "Q", when: (step) => !step.width_hz },
  width_hz: { label: "Width, Hz", hint: "in place of Q" },
  harmonics: { label: "Harmonics", hint: "or all" },
  window: { label: "Window, samples" },
  degree: { label: "Degree" },
  derivative: { label: "Derivative" },
  tau_s: { label: "R × C, seconds" },
  stages: { label: "Stages" },
  prewarp_hz: { label: "Prewarp, Hz", hint: "optional" },
  to_hz: { label: "New rate, Hz" },
  quality: { label: "Quality", choices: ["standard", "high"] },
  gain: { label: "Gain" },
  taps: list("Taps"),
  b: list("b, the numerator"),
  a: list("a, the denominator"),
  zeros: { ...list("Zeros"), mayBeEmpty: true },
  poles: { ...list("Poles"), mayBeEmpty: true },
  freqs_hz: list("Frequencies, Hz"),
  gains: list("Gains"),
  sos: { label: "Sections: b0 b1 b2 a0 a1 a2", parse: toRows, long: true },
  phase: { label: "Phase", choices: ["causal", "zero", "centered"] },
  edges: { label: "Edges", choices: ["standard", "settle", "matlab", "none"] },
};

const band = { method: "butter", order: 4, num_taps: 101, transition_hz: "", ripple_db: 1, attenuation_db: 60 };

// Each step's title, and working values for its fields at a sample rate.
export const OPS = {
  lowpass: ["Low-pass", (fs) => ({ cutoff_hz: fs / 10, ...band })],
  highpass: ["High-pass", (fs) => ({ cutoff_hz: fs / 50, ...band })],
  bandpass: ["Band-pass", (fs) => ({ low_hz: fs / 20, high_hz: fs / 5, ...band })],
  bandstop: ["Band-stop", (fs) => ({ low_hz: fs / 10, high_hz: fs / 5, ...band })],
  notch: ["Notch", (fs) => ({ freq_hz: fs > 100 ? 50 : fs / 4, q: 30, width_hz: "", harmonics: 1 })],
  moving_mean: ["Moving mean", () => ({ window: 8 })],
  savgol: ["Savitzky-Golay", () => ({ window: 21, degree: 3, derivative: 0 })],
  rc: ["RC stages", (fs) => ({ tau_s: 5 / fs, stages: 1 })],
  analog: ["Analog H(s)", (fs) => ({ b: 1, a: `${5 / fs}, 1`, prewarp_hz: "" })],
  fir: ["FIR taps", () => ({ taps: "0.25, 0.5, 0.25" })],
  tf: ["B(z) / A(z)", () => ({ b: "0.1, 0.1", a: "1, -0.8" })],
  sos: ["Sections", () => ({ sos: "0.05 0.1 0.05 1 -1.3 0.5" })],
  zpk: ["Zeros and poles", () => ({ zeros: "-1, -1", poles: "0.7+0.4j, 0.7-0.4j", gain: 0.0625 })],
  from_response: [
    "From a response",
    (fs) => ({ freqs_hz: `0, ${fs / 10}, ${fs / 5}, ${fs / 2}`, gains: "1, 1, 0.1, 0.1", num_taps: 61 }),
  ],
  resample: ["Resample", (fs) => ({ to_hz: fs / 4 })],
};

/** The service's defaults for how a step is applied. They are left out of its JSON. */
const manner = (op) => ({
  ...(op === "resample" ? { quality: "standard" } : { phase: op === "savgol" ? "centered" : "causal" }),
  edges: "standard",
});

/** A draft holds the text of every field, also of those that its method hides. */
export function newDraft(op, fs, earlier = {}) {
  const values = { ...OPS[op][1](fs), ...manner(op) };
  const sameKind = "method" in values && "method" in earlier;
  const text = (name) => String((sameKind ? earlier[name] : null) ?? values[name]);
  return { op, ...Object.fromEntries(Object.keys(values).map((name) => [name, text(name)])) };
}

export const shownFields = (draft) =>
  Object.keys(draft).filter((name) => name !== "op" && (FIELDS[name].when?.(draft) ?? true));

export function toStep(draft) {
  const step = { op: draft.op };
  for (const name of shownFields(draft)) {
    const [text, { choices, parse = toNumber, mayBeEmpty }] = [draft[name].trim(), FIELDS[name]];
    if ((text || mayBeEmpty) && text !== manner(draft.op)[name]) step[name] = choices ? text : parse(text);
  }
  return step;
}

export function describe(steps) {
  const one = (step) => {
    const hz = step.cutoff_hz ?? step.freq_hz ?? step.to_hz ?? (step.low_hz && `${step.low_hz}–${step.high_hz}`);
    const size = step.order ? `order ${step.order}` : step.num_taps ? `${step.num_taps} taps` : step.window;
    const details = [METHODS[step.method], size, step.q && `Q ${step.q}`, step.phase && `phase ${step.phase}`];
    const inBrackets = details.filter(Boolean).join(", ");
    return [OPS[step.op][0], hz && `${hz} Hz`, inBrackets && `(${inBrackets})`].filter(Boolean).join(" ");
  };
  return steps.map(one).join(" → ");
}
