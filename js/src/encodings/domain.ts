import { InputError } from "../errors.js";
import { type Encoding, placeOf } from "./encoding.js";

const ALPHABET = "\0*-.0123456789_abcdefghijklmnopqrstuvwxyz";

/**
 * The name in lower case, with each international label as browsers send it (UTS 46).
 *
 * Labels are converted one by one, and only if they must be: platforms differ on whole names.
 */
export function toAscii(name: string): string {
  const place = placeOf(/[^*\-.0-9_a-zA-Z\x80-\uffff]/, name);
  if (place) {
    throw new InputError(
      `character ${place} cannot be in a domain (letters, digits and . - _ * can)`,
    );
  }
  return name
    .split(/[.\u3002\uff0e\uff61]/)
    .map((label, at) => (/[^!-~]/.test(label) ? convert(label, at + 1) : label.toLowerCase()))
    .join(".");
}

function convert(label: string, number: number): string {
  try {
    // Unicode 15.1 changed a capital sharp s from "ss" to a small one. With a last label of its
    // own, a number is not read as an address.
    const { hostname } = new URL(`https://${label.replaceAll("\u1e9e", "\xdf")}.a`);
    if (/^[-0-9_a-z]+\.a$/.test(hostname)) return hostname.slice(0, -2);
  } catch {
    // The platform's error would quote the name.
  }
  throw new InputError(`label ${number} of the domain is not a valid international name`);
}

/** Six bits a character: its place in the alphabet. Zero ends the name. */
export const domain: Encoding = {
  canonical: toAscii,

  size: (value) => Math.max(0, Math.ceil((6 * value.length) / 8) - 1),

  pack(value, width) {
    const code = (at: number) => ALPHABET.indexOf(value[at] ?? "\0");
    return Uint8Array.from({ length: width }, (_, at) => {
      // A byte lies within two characters: it starts 0, 2 or 4 bits into the first.
      const first = Math.floor((8 * at) / 6);
      return ((code(first) << 6) | code(first + 1)) >> (4 - ((8 * at) % 6));
    });
  },
};
