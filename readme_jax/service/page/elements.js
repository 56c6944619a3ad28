// Helpers that build DOM elements. Strings always become text nodes, so a name or a caption
// cannot inject markup.

const ICONS = {
  good: "M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20M7.5 12.5l3 3 6-7",
  bad: "M8 2h8l6 6v8l-6 6H8l-6-6V8zM8.5 8.5l7 7m0-7-7 7",
  caution: "M12 2.5 1.5 21h21zM12 9.5v5m0 3.2v.1",
  unknown: "M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20M9 9.5c0-4 6-4 6-.3 0 2.3-3 2.3-3 4.5m0 3.4v.1",
  none: "M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20M7.5 12h9",
  failed: "M14 2H5v20h14V7zM12 9v5m0 3.5v.1",
  waiting: "M12 2a10 10 0 1 0 10 10",
};

/** Sets the attributes and appends the children, which may be nested arrays. Skips falsy ones. */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Returns a tone's icon. Each has its own shape, so that colour is not the only signal. */
export function icon(tone) {
  const attributes = { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: ICONS[tone] }));
}

/**
 * Returns an element that shows untrusted text safely. It isolates the text's direction, and
 * replaces control and bidirectional characters, which could reorder what the reader sees.
 */
export function quoted(text) {
  return html("bdi", {}, text.replace(/[\u202a-\u202e\u2066-\u2069]|[^\P{Cc}\n\t]/gu, "\ufffd"));
}
