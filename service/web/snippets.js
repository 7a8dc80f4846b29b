// The design as something to paste elsewhere.
import { hasKey } from "./api.js";
import { $, element } from "./dom.js";

const spaced = (value) => JSON.stringify(value).replaceAll(",", ", ").replaceAll('":', '": ');
const stepLines = (steps, indent) => `[\n${steps.map((step) => indent + spaced(step)).join(",\n")}\n]`;
const shellWord = (text) => `'${text.replaceAll("'", String.raw`'\''`)}'`;

function curl({ steps }) {
  const command = hasKey() ? 'curl -s -H "Authorization: Bearer $HOFZ_API_KEY"' : "curl -s";
  return [
    `api=${shellWord(new URL("v1", location.href).href)}`,
    `file=$(${command} --data-binary @recording.wav "$api/files?name=recording.wav" | cut -d'"' -f4)`,
    `steps=${shellWord(spaced(steps))}`,
    `job=$(${command} "$api/jobs?wait=600" -d '{"input": {"file": "'$file'"}, "steps": '"$steps"'}' | cut -d'"' -f4)`,
    `${command} -f -o filtered.wav "$api/jobs/$job/result"`,
  ].join("\n");
}

const LANGUAGES = {
  JSON: ({ steps }) => stepLines(steps, "  "),
  curl,
  CLI: ({ steps }) => `hofz filter recording.wav -o filtered.wav --steps ${shellWord(stepLines(steps, "  "))}`,
  Python: ({ steps, fs }) => `import hofz\n\nsteps = ${stepLines(steps, "    ")}\ny = hofz.filter(x, steps, fs=${fs})`,
  Coefficients: ({ design }) => design.stages.map(spaced).join("\n"),
};
let current;

export function showSnippet(chain = current) {
  current = chain;
  $("snippet").textContent = chain ? LANGUAGES[$("languages").querySelector(":checked").value](chain) : "";
  $("copied").textContent = "";
}

async function copy() {
  getSelection().selectAllChildren($("snippet"));
  try {
    await navigator.clipboard.writeText($("snippet").textContent);
    $("copied").textContent = "Copied.";
  } catch {
    // Browsers keep the clipboard from pages that came over plain HTTP.
    $("copied").textContent = "Selected: press Ctrl-C.";
  }
}

export function start() {
  for (const [index, value] of Object.keys(LANGUAGES).entries()) {
    const radio = element("input", { type: "radio", name: "language", value, checked: index === 0 });
    radio.addEventListener("change", () => showSnippet());
    $("languages").append(element("label", { class: "check" }, radio, value));
  }
  $("copy").addEventListener("click", copy);
}
