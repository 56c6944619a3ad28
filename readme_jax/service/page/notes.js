// Each note's code in plain words. A reader knows of no seal, mark or record.

const SAID_ELSEWHERE = null;
const THUMBNAIL = "the thumbnail in its signature";

// A function is given the verifier's own sentence, for the figures or names in it. That text may
// come from the file, so it is only ever shown, and never looked into.
export const WORDS = {
  traces: "There are traces of a signature, too damaged to read.",
  newer_format: SAID_ELSEWHERE,
  key_out_of_date: SAID_ELSEWHERE,

  mirrored: "It is a mirror image of the signed picture.",
  stretched: sentence,
  cropped: sentence,
  turned: sentence,
  tilted: sentence,
  bordered: "It has a plain border, where anything faint beside the picture was not checked.",
  holds_more: "It holds more than the signed picture, and the rest was not checked.",

  profile_dropped: "Its colour settings were lost, so its colours differ from the original’s.",
  profile_changed: "Its colour settings were changed, so all its colours differ.",
  filtered: "The whole picture’s tone or colour differs, as after a filter.",
  colour_differs: "The whole picture’s tone or colour differs, perhaps only from how it was saved.",
  red_blue_swapped: "Its reds and blues are swapped.",
  other_background: sentence,
  only_colour: `Apart from that, it matches ${THUMBNAIL}.`,
  perhaps_more: "Other changes cannot be ruled out.",

  mark_damaged: "Part of its signature was wiped or overwritten, as an edit does.",
  mark_missing: "Part of its signature is missing, perhaps only from how it was saved.",
  summary_differs: "Its pattern of light and colour is not the one that was signed.",
  summary_strays: "Its pattern of light and colour differs, perhaps only from how it was saved.",
  seal_broken: `It does not match ${THUMBNAIL}.`,
  seal_broken_locally: `It matches ${THUMBNAIL}, except in one place.`,
  seal_worn: `It could not be matched to ${THUMBNAIL}.`,
  seal_needs_whole: `Only a whole picture can be matched to ${THUMBNAIL}.`,
  seal_strayed: `It is further from ${THUMBNAIL} than a copy should be.`,
  new_detail: "An area that was plain now holds fine detail, such as lettering.",
  fine_pattern: "It holds a very fine pattern, which can show words that were not signed.",
  alpha_changed: "Its transparent parts are not the ones that were signed.",
  alpha_unconfirmed: "Its transparent parts could not be checked.",
  paper_is_coarse: "This kind of signature shows large edits only.",
  paper_has_no_shape: "It may have been stretched.",

  record_differs: "It differs from the signer’s copy.",
  record_unchecked: "The signer kept a copy, which this site could not check.",
  record_not_found: SAID_ELSEWHERE,
  record_lookup_failed: "This site could not look for the signer’s copy.",
  record_not_used: "The signer’s copy was damaged or did not belong.",
  record_not_its_own: "The file includes a signer’s copy of a picture, but does not match it.",
  record_too_coarse: "It is too small or too compressed to match the signer’s copy.",
  record_in_doubt: "It differs a little from the signer’s copy. That may be an edit.",
  record_finer_detail: "It holds fine detail that the signer’s copy does not.",
  record_out_of_place: "Its edges do not line up with the signer’s copy.",
  record_profile_dropped: "Its colour settings were lost, so its colours differ from the original’s.",
  matched_by_look:
    "No signature could be read in it. It was recognised by its look, from the signer’s copy.",
  several_records: "It matches several signed pictures. The earliest is shown.",

  viewers_differ: "Other programs may show a different picture for this file.",
  mirror_ignored: "Browsers show this file as its mirror image.",
  unchecked_part: (text) => `The file holds something that was not checked: ${text}.`,

  basis_too_weak: SAID_ELSEWHERE,
  may_be_copied: SAID_ELSEWHERE,
};

export function sentence(text) {
  return text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

/** The result's notes, but for those that the card's own words already cover. */
export function inPlainWords(result) {
  const lines = (result.note_codes ?? []).map((code, index) => {
    const words = Object.hasOwn(WORDS, code) ? WORDS[code] : sentence;
    return typeof words === "function" ? words(result.notes[index]) : words;
  });
  return [...new Set(lines.filter(Boolean))];
}

export function noted(result, ...codes) {
  return result.note_codes.some((code) => codes.includes(code));
}
