import { InputError } from "../errors.js";
import { type Encoding, placeOf } from "./encoding.js";

const ALPHABET = "\0*-.0123456789_abcdefghijklmnopqrstuvwxyz";

/** Six bits a character: its place in the alphabet. Zero ends the name. */
export const domain: Encoding = {
  canonical(value) {
    const place = placeOf(/[^*\-.0-9_a-zA-Z]/, value);
    if (place) {
      throw new InputError(
        `character ${place} cannot be in a domain (letters, digits and . - _ * can)`,
      );
    }
    return value.toLowerCase();
  },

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
