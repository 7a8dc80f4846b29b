import { onNewKey } from "./api.js";
import * as design from "./design.js";
import { $ } from "./dom.js";
import * as editor from "./editor.js";
import * as snippets from "./snippets.js";
import * as trying from "./trying.js";
import * as watch from "./watch.js";

const VIEWS = ["design", "try", "watch"];

function showView() {
  const view = VIEWS.find((name) => location.hash === `#${name}`) ?? "design";
  for (const name of VIEWS) {
    $(`view-${name}`).hidden = name !== view;
    document.querySelector(`nav a[href="#${name}"]`).ariaCurrent = name === view ? "page" : null;
  }
  $("chain").hidden = view === "watch";
  $("fs").readOnly = view === "try";
  $("fs-note").hidden = view !== "try";
  design.refreshSoon();
  watch.refresh();
}

for (const part of [snippets, design, trying, watch, editor]) part.start();
addEventListener("hashchange", showView);
onNewKey(showView);
showView();
