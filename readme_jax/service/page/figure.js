// Draws the picture, with its changes outlined and a slider that uncovers what was signed.

import { html, svg } from "./elements.js";
import { noted } from "./notes.js";

const MAX_HEIGHT_REM = 30;
const MAX_WHOLE_HEIGHT_REM = 16; // of the signed picture, beside a traced copy
const EDGE_TOLERANCE_SHARE = 0.01; // of a side; a corner this near the copy's corner coincides with it
const MAX_CLOSE_UPS = 2; // only the largest changes get one; the slider shows the rest
const CLOSE_UP_MARGIN = 1.3; // a close-up's side, as a multiple of its change's longer side
const MIN_CLOSE_UP_SHARE = 1 / 8; // of the longer side; a smaller close-up would look pixelated
const ALL_OVER_AREA_SHARE = 0.8; // a change that covers more is described as "all over"

/** Returns the area to draw, in the copy's pixels. For a crop, it includes the missing part. */
function bounds({ preview, corners, missing }) {
  // A traced piece may be a tiny part of its picture, so that picture gets a figure of its own.
  const beyond = missing && corners && !preview.traced ? corners : [];
  const points = [[0, 0], [preview.width, preview.height], ...beyond];
  const [left, top, right, bottom] = boxAround(points);
  return { left, top, width: right - left, height: bottom - top };
}

/** Returns whether the signed picture's corners are the copy's own, so that it needs no outline. */
function fillsTheCopy({ preview: { width, height }, corners }) {
  const atEdge = (value, side) => Math.min(Math.abs(value), Math.abs(value - side)) < EDGE_TOLERANCE_SHARE * side;
  return corners.every(([x, y]) => atEdge(x, width) && atEdge(y, height));
}

/** Returns an SVG element that shows `area`, and whose children use the copy's pixels. */
function layer(area, attributes, ...children) {
  const viewBox = [area.left, area.top, area.width, area.height].join(" ");
  return svg("svg", { viewBox, preserveAspectRatio: "none", ...attributes }, ...children);
}

/** Returns a polygon of class `kind` over a contrasting halo, so that it shows on any colour. */
function outline(points, kind) {
  return ["halo", kind].map((name) => svg("polygon", { class: name, points: points.join(" ") }));
}

function copy({ picture, width, height }) {
  return svg("image", { href: picture, width, height, preserveAspectRatio: "none" });
}

/** Returns an SVG image, transformed to lie on the four corners (clockwise from its top left). */
function stretchedOver(href, [[x, y], topRight, , bottomLeft]) {
  const matrix = [topRight[0] - x, topRight[1] - y, bottomLeft[0] - x, bottomLeft[1] - y, x, y];
  const transform = `matrix(${matrix.join(" ")})`;
  return svg("image", { href, width: 1, height: 1, preserveAspectRatio: "none", transform });
}

/** Returns an SVG image of what was signed, lined up with the copy. */
function signedImage({ preview, corners }) {
  if (preview.traced) return copy({ ...preview, picture: preview.traced.aligned });
  return stretchedOver(preview.signed, corners);
}

/** Returns an outline around a traced piece, with the rest of a picture of this size greyed out. */
function spotlight(points, { width, height }) {
  const d = `M0,0 H${width} V${height} H0 Z M${points.join(" L")} Z`;
  return [svg("path", { class: "veil", d }), outline(points, "piece")];
}

/** Returns the smallest upright box that holds the points, as left, top, right and bottom. */
function boxAround(points) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}

/** Returns where a region lies in the picture, in words such as "at the top left". */
function placeInWords([left, top, right, bottom], { width, height }) {
  const third = (middle, side) => Math.max(0, Math.min(2, Math.floor((3 * middle) / side)));
  if ((right - left) * (bottom - top) > ALL_OVER_AREA_SHARE * width * height) return "all over";
  const row = ["top", "", "bottom"][third((top + bottom) / 2, height)];
  const column = ["left", "", "right"][third((left + right) / 2, width)];
  return `at the ${`${row} ${column}`.trim() || "centre"}`;
}

/** Makes `stage` reveal the signed picture as it is dragged, and returns the slider and its notes. */
function slider(stage, sides, { basis, regions, mirrored, rotation, preview }) {
  // It starts closed if the copy has outlines of its own, so that none of them is covered.
  const value = regions.length || preview.traced ? 0 : 30;
  const input = html("input", { type: "range", min: 0, max: 100, step: 2, value });
  const show = () => {
    stage.style.setProperty("--uncovered", `${input.value}%`);
    sides.dataset.uncovered = input.value;
    input.setAttribute("aria-valuetext", `${input.value}% of the signed picture uncovered`);
  };
  const follow = (event) => {
    if (!event.buttons) return;
    const { left, width } = stage.getBoundingClientRect();
    input.value = (100 * (event.clientX - left)) / width;
    show();
  };
  input.addEventListener("input", show);
  stage.addEventListener("pointermove", follow);
  stage.addEventListener("pointerdown", (event) => {
    stage.setPointerCapture(event.pointerId);
    if (event.pointerType === "mouse") follow(event); // a touch may be the start of a scroll
  });
  stage.classList.add("comparing");
  show();
  return [
    html("label", { class: "slider" }, "Slide to compare with what was signed", input),
    basis === "seal" && html("p", {}, "The signature holds only a thumbnail, so that side is blurred."),
    (mirrored || rotation !== 0) &&
      html("p", {}, `What was signed is shown ${mirrored ? "mirrored" : "turned"}, to line up.`),
  ];
}

/** Returns one line of the legend: a swatch and its text. */
function key(kind, text) {
  return html("p", {}, html("span", { class: `swatch ${kind}` }), text);
}

/** Returns enlarged views of the largest changes, each beside the same area as it was signed. */
export function closeUps(result) {
  const { preview, corners, regions } = result;
  if (!preview.signed || !corners) return [];
  return regions.slice(0, MAX_CLOSE_UPS).map((region) => {
    const [left, top, right, bottom] = region;
    const least = MIN_CLOSE_UP_SHARE * Math.max(preview.width, preview.height);
    const wanted = Math.max(least, CLOSE_UP_MARGIN * Math.max(right - left, bottom - top));
    const [width, height] = [preview.width, preview.height].map((side) => Math.min(side, wanted));
    const start = (middle, size, side) => Math.max(0, Math.min(middle - size / 2, side - size));
    const area = {
      left: start((left + right) / 2, width, preview.width),
      top: start((top + bottom) / 2, height, preview.height),
      width,
      height,
    };
    const side = (title, image) => {
      const label = `${title}, enlarged ${placeInWords(region, preview)}`;
      const view = layer(area, { role: "img", "aria-label": label }, image);
      return html("figure", {}, view, html("figcaption", {}, title));
    };
    const signed = side("What was signed", signedImage(result));
    return html("div", { class: "close-up" }, signed, side("Your copy", copy(preview)));
  });
}

/** Returns a figure of the whole signed picture, with a traced copy's piece of it outlined. */
export function wholePicture({ preview: { signed, traced } }) {
  const { width, height, outline: points } = traced;
  const area = { left: 0, top: 0, width, height };
  const place = placeInWords(boxAround(points), traced);
  const label = `The picture that was signed, with your part of it outlined ${place}`;
  const stage = html(
    "div",
    { class: "stage whole", role: "img", "aria-label": label },
    layer(area, {}, copy({ picture: signed, width, height })),
    layer(area, { class: "outlines" }, spotlight(points, traced)),
  );
  stage.style.aspectRatio = `${width} / ${height}`;
  stage.style.maxWidth = `${(MAX_WHOLE_HEIGHT_REM * width) / height}rem`;
  return html("figure", {}, stage, html("figcaption", {}, key("piece", "The part that your copy shows")));
}

/** Returns the figure for a result that has a preview: the picture, its outlines and its legend. */
export function figure(result) {
  const { preview, corners, regions, missing } = result;
  const area = bounds(result);
  const edge = corners && !preview.traced && !fillsTheCopy(result);
  const piece = preview.traced && noted(result, "holds_more") && result.traced_outline;
  const comparable = preview.signed && corners;
  const places = [...new Set(regions.map((region) => placeInWords(region, preview)))].join(", ");
  const label = [
    "Your copy",
    piece && `with the signed part outlined ${placeInWords(boxAround(piece), preview)}`,
    places && `with changes outlined ${places}`,
  ].filter(Boolean).join(", ");
  const stage = html(
    "div",
    { class: "stage", role: "img", "aria-label": label },
    layer(area, {}, copy(preview)),
    comparable &&
      html("div", { class: "signed" }, layer(area, {}, signedImage(result))),
    layer(
      area,
      { class: "outlines" },
      edge && outline(corners, "edge"),
      piece && spotlight(piece, preview),
      regions.map(([l, t, r, b]) => outline([[l, t], [r, t], [r, b], [l, b]], "change")),
    ),
    comparable && html("div", { class: "divider" }),
  );
  stage.style.aspectRatio = `${area.width} / ${area.height}`;
  const titles = ["What was signed", "Your copy"].map((title) => html("span", {}, title));
  const sides = html("div", { class: "sides", "aria-hidden": "true" }, titles);
  stage.style.maxWidth = sides.style.maxWidth = `${(MAX_HEIGHT_REM * area.width) / area.height}rem`;
  const caption = html(
    "figcaption",
    {},
    comparable && slider(stage, sides, result),
    places && key("change", `Changed ${places}`),
    piece && key("piece", "Comes from the signed picture"),
    piece && key("veil", "Not checked"),
    edge && key("edge", "The edge of the picture that was signed"),
    edge && missing && key("missing", "Cut away from your copy"),
  );
  return html("figure", {}, comparable && sides, stage, caption.hasChildNodes() && caption);
}
