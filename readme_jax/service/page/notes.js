// Turns a result's notes into sentences for a visitor.

// The server generates this module from the table in readme_jax/notes.py.
import { TEMPLATES } from "./note-templates.js";

/** Returns the text with a capital letter, and a full stop if it needs one. */
export function sentence(text) {
  return text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

/**
 * Returns the distinct sentences to list for a result's notes. A note whose template is null is
 * left out, as is one whose code is in `said`. Only the code selects a template, because a note's
 * text may come from the file.
 */
export function inPlainWords(result, said = []) {
  const lines = (result.note_codes ?? []).map((code, index) => {
    if (said.includes(code)) return null;
    const template = Object.hasOwn(TEMPLATES, code) ? TEMPLATES[code] : "{sentence}";
    const text = result.notes[index];
    const fields = { text, sentence: sentence(text) };
    return template?.replace(/\{(text|sentence)\}/g, (_, name) => fields[name]);
  });
  return [...new Set(lines.filter(Boolean))];
}

/** Returns whether the result has a note with any of these codes. */
export function noted(result, ...codes) {
  return result.note_codes.some((code) => codes.includes(code));
}
