// Takes pictures from the visitor, and sends them to be checked one at a time.

import { Card } from "./card.js";
import { html, quoted } from "./elements.js";

const MAX_TRIES = 5; // for one picture, while the server answers that it is busy
const UNREACHABLE = "this site could not be reached, or the file could no longer be opened";

const find = (selector) => document.querySelector(selector);
const about = fetch("about")
  .then((response) => response.json())
  .catch(() => ({})); // the limits are optional: pictures can be checked without them
let queue = Promise.resolve();

const failure = (error, retryable) => ({ result: { verdict: "error", error }, retryable });
const tooLarge = (bytes) => `this file is too large${bytes ? `: the limit is ${bytes / 1e6} MB` : ""}`;

/** Uploads a file, and returns its result and whether a failure is worth trying again. */
async function ask(file, card) {
  const { max_bytes: limit } = await about;
  if (file.size > limit) return failure(tooLarge(limit));
  for (let tried = 1; ; tried++) {
    card.wait("Checking…");
    const response = await fetch("verify?preview=1", { method: "POST", body: file });
    if (response.status === 503 && tried < MAX_TRIES) {
      card.wait("Waiting: this site is busy…");
      const seconds = tried * (Number(response.headers.get("Retry-After")) || 2);
      await new Promise((resume) => setTimeout(resume, 1000 * seconds));
      continue;
    }
    if (response.status === 413) return failure(tooLarge());
    const result = await response.json().catch(() => ({})); // a proxy's error may not be JSON
    if (!result.verdict) return failure(`this site answered with error ${response.status}`, true);
    return { result, retryable: !response.ok && response.status !== 400 };
  }
}

/** Queues a file to be checked, and shows the result on its card unless that has been cleared. */
function check(file, card) {
  card.wait("Waiting…");
  queue = queue.then(async () => {
    if (!card.element.isConnected) return;
    const { result, retryable } = await ask(file, card).catch(() => failure(UNREACHABLE, true));
    const retry = retryable ? () => check(file, card) : undefined;
    const said = card.show(result, (await about).require, retry);
    if (card.element.isConnected) find("#announcements").replaceChildren(html("p", {}, said));
  }).catch(reportError); // an exception for one card must not block the queue
}

/** Adds a card for each file at the top of the page, and starts checking them. */
function add(files) {
  find("#hint").textContent = "";
  const cards = files.map((file) => new Card(file.name || "pasted picture"));
  find("#results").prepend(...cards.map((card) => card.element));
  find("#overview ul").prepend(...cards.map((card) => card.entry));
  arrange();
  cards.forEach((card, index) => check(files[index], card));
  (cards.length > 1 ? find("#overview") : cards[0]?.element)?.scrollIntoView({ block: "nearest" });
}

/** Updates the layout for the number of results. The overview shows only for two or more. */
function arrange() {
  const count = find("#results").childElementCount;
  document.body.classList.toggle("has-results", count > 0);
  find("#overview").hidden = count < 2;
}

/** Handles a paste or a drop: checks its files, or explains that it held none. */
function receive(event, transfer) {
  event.preventDefault();
  if (transfer.files.length) add([...transfer.files]);
  else hint("That was a link or text, not a picture. Save or copy the picture itself, then add it.");
}

function hint(text) {
  find("#hint").textContent = text;
  find("#hint").scrollIntoView({ block: "nearest" });
}

async function addExamples(names, numbers) {
  const load = async (number) =>
    new File([await (await fetch(`examples/${number}`)).blob()], names[number]);
  try {
    add(await Promise.all(numbers.map(load)));
  } catch {
    hint("The example could not be loaded.");
  }
}

find("#choose").addEventListener("click", () => find("#files").click());
find("#files").addEventListener("change", ({ target }) => {
  add([...target.files]);
  target.value = ""; // so that the same file can be chosen again
});
find("#clear").addEventListener("click", () => {
  for (const list of ["#results", "#overview ul", "#announcements"]) find(list).replaceChildren();
  arrange();
  find("#choose").focus();
});
addEventListener("paste", (event) => receive(event, event.clipboardData));
addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  document.body.classList.remove("dragging");
  receive(event, event.dataTransfer);
});

const { max_bytes: bytes, max_pixels: pixels, examples = [] } = await about;
if (bytes) find("#limits").textContent = `, up to ${bytes / 1e6} MB and ${pixels / 1e6} megapixels`;
examples.forEach((name, number) => {
  const button = html("button", { type: "button" }, quoted(name));
  button.addEventListener("click", () => addExamples(examples, [number]));
  find("#examples").append(" ", button);
  find("#examples").hidden = false;
});
if (location.hash === "#examples") addExamples(examples, [...examples.keys()]);
