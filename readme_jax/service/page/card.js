// The card that shows one picture's result, and its entry in the overview list.

import { html, icon, quoted } from "./elements.js";
import { closeUps, figure, wholePicture } from "./figure.js";
import { noted } from "./notes.js";
import { describe } from "./words.js";

let count = 0;

/** Returns the collapsed "Technical details" section: the rows, and the JSON without previews. */
function technical(result, rows) {
  const { preview, ...fields } = result;
  return html(
    "details",
    { class: "technical" },
    html("summary", {}, "Technical details"),
    html("dl", {}, rows.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)])),
    html("pre", {}, JSON.stringify(fields)),
  );
}

export class Card {
  constructor(name) {
    this.name = name;
    this.id = `result-${++count}`;
    this.element = html("article", { id: this.id, tabindex: -1, "aria-labelledby": `${this.id}-is` });
    this.entry = html("li");
    this.wait("Waiting…");
  }

  wait(heading) {
    this.#draw({ tone: "waiting", heading });
  }

  /** Draws the result, with a button that calls `retry` if given. Returns text for screen readers. */
  show(result, required, retry) {
    const words = describe(result, required);
    const facts = [...words.facts, ["What this means for you", [words.advice]]].map(
      ([title, lines]) => [html("h3", {}, title), lines.map((line) => html("p", {}, line))],
    );
    const changes = result.preview ? closeUps(result) : [];
    if (changes.length) facts.unshift([html("h3", {}, "What changed"), changes]);
    if (result.preview?.traced && noted(result, "cropped")) {
      facts.unshift([html("h3", {}, "The whole picture that was signed"), wholePicture(result)]);
    }
    const body =
      result.preview &&
      html(
        "div",
        { class: "body" },
        figure(result),
        html("div", { class: "facts" }, facts, technical(result, words.technical)),
      );
    const again = retry && html("button", { type: "button" }, "Try again");
    again?.addEventListener("click", () => {
      this.element.focus();
      retry();
    });
    this.#draw(words, again, body);
    this.element.dataset.verdict = result.verdict;
    const lead = this.element.querySelector(".lead").textContent;
    const flag = this.element.querySelector(".flag")?.textContent;
    return [`${this.name}: ${words.heading}.`, flag, lead].filter(Boolean).join(" ");
  }

  #draw({ tone, heading, lead, flag }, button, body) {
    delete this.element.dataset.verdict;
    this.element.className = this.entry.className = tone;
    this.element.setAttribute("aria-busy", tone === "waiting");
    const title = html(
      "div",
      { id: `${this.id}-is`, class: "title" },
      html("h2", {}, icon(tone), heading),
      html("p", { class: "name" }, "File: ", quoted(this.name)),
    );
    const banner = html(
      "div",
      { class: "banner" },
      title,
      flag && html("p", { class: "flag" }, flag),
      lead && html("p", { class: "lead" }, lead),
      button,
    );
    this.element.replaceChildren(banner, body || "");
    const link = html("a", { href: `#${this.id}` }, icon(tone), html("b", {}, heading), " ");
    link.append(quoted(this.name));
    this.entry.replaceChildren(link);
  }
}
