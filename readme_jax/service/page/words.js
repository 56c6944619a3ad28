// Describes a result in plain words, for a reader who has never heard of watermarks.

import { html, quoted } from "./elements.js";
import { inPlainWords, noted, sentence } from "./notes.js";

const BASES = ["summary", "seal", "record", "exact"];
const FINE_DETAIL = "Finer detail, such as thin lettering or a small face, was not checked.";

// For each basis: the heading for a verified picture, the phrase that says what it matches, and a
// description of what the comparison covers.
const COMPARED = {
  exact: {
    heading: "Signed, and untouched",
    matches: "is the very file that they signed",
    checked: () => "Every byte of the file. Nothing has changed.",
  },
  record: {
    heading: "Signed, and matches the original",
    matches: "matches the copy that they kept",
    checked: (pixels) =>
      `The signer’s own copy, at ${pixels} pixels along its longer side. Finer detail was not ` +
      "checked, nor was any change as faint as those that compression makes.",
  },
  seal: {
    heading: "Signed, and the scene matches",
    matches: "matches the thumbnail that their signature holds",
    checked: (pixels) =>
      `A thumbnail of the signed picture, ${pixels} pixels along its longer side. ${FINE_DETAIL}`,
  },
  summary: {
    checked: () =>
      "Only a rough pattern of light and dark. A forger can give any picture that pattern, so " +
      "it does not show that this is the picture that was signed.",
  },
};
const COPIED = "the signature may have been copied from another picture";
const SOURCES = {
  capture: "taken with a camera",
  edited: "edited before it was signed",
};
const AI_PHRASES = {
  generated: "made with AI",
  "ai-edited": "changed with AI",
};

/** Returns a <time> element for the signing time, in the visitor's variety of English. */
function time(result, options) {
  const locale = navigator.languages.find((name) => /^en(-[A-Z]{2})?$/.test(name)) ?? "en-GB";
  const text = new Date(result.signed_at).toLocaleString(locale, options);
  return html("time", { datetime: result.signed_at }, text);
}

/** Returns the parts of the phrase "X signed `what` on DATE by their own clock". */
function signed(result, what) {
  const who = result.signer
    ? html("strong", {}, quoted(result.signer))
    : "Someone on this site’s list of signers";
  return [who, ` signed ${what} on `, time(result, { dateStyle: "long" }), " by their own clock"];
}

/** Returns whether the picture was compared with something stronger than the coarse summary. */
function isClose(result) {
  return BASES.indexOf(result.basis) > 0;
}

function verified(result) {
  if (!isClose(result)) {
    return {
      tone: "caution",
      heading: "A rough match only",
      lead: [signed(result, "a picture"), ` and this one roughly matches it, but ${COPIED}.`],
      advice: "If it matters, ask the signer for their original.",
    };
  }
  const { heading, matches } = COMPARED[result.basis];
  return {
    tone: "good",
    heading,
    lead: [signed(result, "this picture"), `, and it ${matches}.`],
    advice: "This shows who stands behind the picture, not that the scene or its caption is true.",
  };
}

/** Returns the clause that says why a partial result could not be confirmed. */
function shortfall(result, required) {
  if (!isClose(result)) return result.missing ? `it is cropped, and ${COPIED}` : COPIED;
  if (noted(result, "viewers_differ", "mirror_ignored")) return "other programs show it differently";
  if (BASES.indexOf(result.basis) < BASES.indexOf(required)) {
    return "it could not be compared as closely as this site requires";
  }
  return "not all of it could be checked";
}

// The notes that say only where the signed picture lies, and cast no doubt on what it shows.
const PLACING = ["cropped", "holds_more", "tilted", "turned", "bordered"];
// The notes that have no bearing on whether the visible content matches.
const ASIDES = ["record_unchecked", "record_not_found", "profile_dropped", "unchecked_part"];

/** Returns the words for a crop or a framed copy whose signed part matches. Otherwise falsy. */
function partlyMatching(result) {
  const onlyPlaced = result.note_codes.every((code) => [...PLACING, ...ASIDES].includes(code));
  if (!isClose(result) || !onlyPlaced) return null;
  const { matches } = COMPARED[result.basis];
  const added = noted(result, "holds_more");
  if (result.missing || noted(result, "tilted")) {
    const more = added ? " What has been added around it was not signed." : "";
    return {
      heading: "Part of a signed picture",
      lead: [
        signed(result, "a picture"),
        `. This is only part of it, and that part ${matches}.${more}`,
      ],
      advice: "What was cut away may change its meaning. Look for the whole picture.",
    };
  }
  return (
    added && {
      heading: "A signed picture, with something added",
      lead: [
        signed(result, "the picture inside this one"),
        `, and it ${matches}. What has been added around it, such as a caption, was not signed.`,
      ],
      advice: "The signer stands behind the picture, but not behind anything around it.",
    }
  );
}

function partial(result, required) {
  const unconfirmed = () => ({
    heading: "Not confirmed",
    lead: [
      signed(result, "a picture"),
      `, but this one cannot be confirmed: ${shortfall(result, required)}.`,
    ],
    advice:
      result.format_version === 1
        ? "This older kind of signature can never be confirmed closely. Ask the signer about it."
        : "Do not rely on this copy. Look for a whole, sharper one, or ask the signer for it.",
  });
  return { tone: "caution", ...(partlyMatching(result) || unconfirmed()) };
}

/** Returns the phrase that says how an altered picture differs from the signed one. */
function difference(result, shownAs = "outlined") {
  const count = result.regions.length;
  if (result.mirrored) return "is its mirror image";
  if (noted(result, "stretched")) return "has been stretched";
  if (noted(result, "filtered", "profile_changed", "red_blue_swapped")) {
    return "differs from it, at least in tone or colour";
  }
  return `differs from it${count ? ` in the ${shownAs} ${count === 1 ? "area" : "areas"}` : ""}`;
}

function altered(result) {
  const more = result.regions.length ? "There may be more changes than are outlined. " : "";
  const rest = isClose(result) ? more : `${more}${sentence(COPIED)} `;
  return {
    tone: "bad",
    heading: "Changed after signing",
    lead: [signed(result, "a picture"), `, but this one ${difference(result)}.`],
    advice: `The signer does not stand behind this version. ${rest}Ask them for their original.`,
  };
}

// The notes that a traced copy's heading, first sentences and figures already give.
const TRACING = ["piece", "holds_more", "cropped"];
// The notes that say how a copy was traced, and cast no doubt on what it shows.
const FINDING = ["traced", "several_pictures", "several_records", "record_profile_dropped"];

/** Returns the sentence that says how `part`, of a traced copy, compares with the signed picture. */
function comparison(result, part) {
  if (result.verdict === "altered") return `${part} ${difference(result, "red")}.`;
  const harmless = [...PLACING, ...ASIDES, ...TRACING, ...FINDING];
  const matches = isClose(result) && result.note_codes.every((code) => harmless.includes(code));
  return `${part} ${matches ? COMPARED.record.matches : "could not be confirmed in detail"}.`;
}

/**
 * Returns the words for a copy that was traced from a piece of a signed picture. How much of the
 * copy was signed comes first, so that a fake with a signed corner does not read as signed.
 */
function traced(result) {
  const changed = result.verdict === "altered";
  const tone = changed ? "bad" : "caution";
  const shares = noted(result, "piece") && sentence(result.notes[result.note_codes.indexOf("piece")]);
  if (noted(result, "holds_more")) {
    return {
      tone,
      heading: changed ? "Only part is signed, and that part was changed" : "Only part of this is signed",
      lead: [
        "Only the outlined part was traced to a signed picture. That says nothing about the rest. ",
        signed(result, "that picture"),
        `. ${comparison(result, "The part shown here")}`,
      ],
      shares,
      advice:
        "Anyone can paste a signed picture into another. Treat all that lies outside the outline " +
        "as unsigned, and ask the signer for their original.",
    };
  }
  const cropped = noted(result, "cropped");
  const unchanged = cropped ? "A piece of a signed picture" : "Traced, but not confirmed";
  return {
    tone,
    heading: changed ? "Changed after signing" : unchanged,
    lead: [
      cropped && "This is only a piece of a larger picture. ",
      signed(result, cropped ? "that picture" : "the picture that this one comes from"),
      `. ${comparison(result, cropped ? "This piece" : "This one")}`,
    ],
    shares,
    advice: changed
      ? "The signer does not stand behind this version. Ask them for their original."
      : "What was cut away or worn away may change its meaning. Look for the original.",
  };
}

function unknownKey(result) {
  const words = (heading, cause, advice) => ({
    tone: "unknown",
    heading,
    lead: `This picture ${cause}, so nothing about it is confirmed.`,
    advice,
  });
  if (noted(result, "key_out_of_date")) {
    const cause = "was signed on a date when this site does not accept that signer";
    return words("Signed outside the allowed dates", cause, "Treat it as unsigned.");
  }
  if (noted(result, "newer_format")) {
    const cause = "carries a newer kind of signature than this site can check";
    return words("Signature too new to check", cause, "Ask whoever runs this site to update it.");
  }
  const cause = "carries a signature, but not from anyone on this site’s list of signers";
  return words("Unknown signer", cause, "Anyone can sign a picture, so treat this one as unsigned.");
}

function noSignature() {
  return {
    tone: "none",
    heading: "No signature found",
    lead: "No signature can be read in this picture, which does not mean that it is fake.",
    advice:
      "Most pictures are never signed, and compression or editing can wear a signature away. " +
      "If you expected one, try a larger, sharper copy.",
  };
}

function error(result) {
  return {
    tone: "failed",
    heading: "Could not be checked",
    lead: sentence(result.error.replace(/^(the )?upload /, "this file ")),
  };
}

const VERDICTS = {
  verified,
  partial,
  altered,
  unknown_key: unknownKey,
  no_signature: noSignature,
  error,
};

/**
 * Returns the card's sections, as pairs of a title and its lines. Unless the picture is confirmed,
 * the title makes clear that the signer's statements are about the picture that they signed.
 */
function facts(result, { tone, shares }) {
  const about = tone === "good" ? "" : " of the picture that they signed";
  const words = result.record ?? {};
  const said = [
    SOURCES[result.source] && [`It was ${SOURCES[result.source]}.`],
    words.creator && ["Made by: ", quoted(words.creator)],
    words.caption && ["Caption: ", quoted(words.caption)],
    words.id && ["Their ID for it: ", quoted(words.id)],
  ].filter(Boolean);
  // A traced copy has no summary. With that basis, a note says how roughly it was compared.
  const compared = result.traced_outline ? isClose(result) : result.basis;
  const checked =
    compared && result.verdict !== "altered" && COMPARED[result.basis].checked(result.resolution);
  const notes = inPlainWords(result, result.traced_outline ? TRACING : []);
  return [
    ["How much of your copy was signed", shares ? [shares] : []],
    ["What it was compared with", checked ? [checked] : []],
    [`What the signer says${about}`, said],
    ["What was noticed", notes],
  ].filter(([, lines]) => lines.length);
}

/** Returns the rows of the technical details, as pairs of a name and a value. */
function technical(result) {
  return [
    ["Verdict", result.verdict],
    ["Basis", result.basis],
    ["Signed at", result.signed_at && time(result, { dateStyle: "long", timeStyle: "long" })],
    ["Key", result.key_id],
    ["Mark", result.mark_id],
    ["Trace score", result.trace_score?.toFixed(1)],
    ["Bit accuracy", result.bit_accuracy && `${(100 * result.bit_accuracy).toFixed(1)}%`],
    ["Scheme", result.format_version && `${result.scheme}, version ${result.format_version}`],
    ["Notes", result.notes?.join("; ")],
  ].filter(([, value]) => value);
}

/**
 * Returns the parts of the sentence on how AI was used, or null if the signer did not say that it
 * was. It comes first in the banner, because a reader may otherwise take "signed" for a real photo.
 */
function useOfAi({ source, record }) {
  if (!AI_PHRASES[source]) return null;
  const parts = [`The signer says that their picture was ${AI_PHRASES[source]}`];
  if (record?.generator) parts.push(": “", quoted(record.generator), "”");
  if (record?.generator_version) parts.push(", version “", quoted(record.generator_version), "”");
  return [...parts, "."];
}

/** Returns all the wording for a result's card. `required` is the basis that the site requires. */
export function describe(result, required) {
  const words = (result.traced_outline ? traced : VERDICTS[result.verdict])(result, required);
  const flag = useOfAi(result);
  return { ...words, flag, facts: facts(result, words), technical: technical(result) };
}
