// The verifier's notes, without its terms: a reader knows of no seal, mark or record.

const SAID_ELSEWHERE = null;

// A note that matches none is shown as it is.
const REWORDED = [
  [/^basis \w+ was required/, SAID_ELSEWHERE],
  [/may have been copied from another picture/, SAID_ELSEWHERE],
  [/outside the dates/, SAID_ELSEWHERE],
  [/in a newer format/, SAID_ELSEWHERE],
  [/^the paper scheme checks/, "This kind of signature shows large edits only."],
  [/does not bind the picture's shape/, "It may have been stretched."],
  [/^it is a crop, which \w+ (.*)/, "It is missing $1."],
  [/^its seal does not open/, "It does not match the thumbnail in its signature."],
  [/too damaged to open its seal/, "It could not be matched to the thumbnail in its signature."],
  [/^the seal needs the whole/, "Only a whole picture can be matched to its signature’s thumbnail."],
  [/with that undone it matches its seal/, "Apart from that, it matches its signature’s thumbnail."],
  [/calm holds fine detail/, "An area that was plain now holds fine detail, such as lettering."],
  [/profile was dropped/, "Its colour settings were lost, so its colours differ from the original’s."],
  [/^its colour tag is not/, "Its colour settings were changed, so all its colours differ."],
  [/made a record .* none was checked/, "The signer kept a copy, which this site could not check."],
  [/^the store holds no record/, SAID_ELSEWHERE],
  [/^no record could be looked up/, "This site could not look for the signer’s copy."],
  [/^the record in the .* was not used/, "The signer’s copy was damaged or did not belong."],
  [/^the file holds a record/, "The file includes a signer’s copy of a picture, but does not match it."],
  [/for its record to confirm it/, "It is too small or too compressed to match the signer’s copy."],
  [/^it differs from its record/, "It differs a little from the signer’s copy. That may be an edit."],
  [
    /^no mark was read/,
    "No signature could be read in it. It was recognised by its look, from the signer’s copy.",
  ],
  [/^it matches (\d+) records/, "It matches $1 signed pictures. The earliest is shown."],
];

export function sentence(text) {
  return text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

/** Null for a note that the card's own words already cover. */
export function inPlainWords(note) {
  for (const [pattern, words] of REWORDED) {
    const found = note.match(pattern);
    if (found) return words && words.replace("$1", () => found[1]);
  }
  return sentence(note.replace(/\bmark\b/g, "signature").replace(/not vouched for/g, "not checked"));
}

export function noted(result, pattern) {
  return result.notes.some((note) => pattern.test(note));
}
