import { utf8 } from "../bytes.js";
import { InputError } from "../errors.js";
import { paddedEncoding, placeOf } from "./encoding.js";

function canonical(value: string): string {
  // TextEncoder would write U+FFFD in its place, and so count two strings as one.
  const place = placeOf(/\p{Surrogate}/u, value);
  if (place) {
    throw new InputError(`character ${place} is a lone surrogate, which UTF-8 cannot hold`);
  }
  return value.normalize("NFC");
}

export const text = paddedEncoding(canonical, utf8);

/** U+0001 is written as C0, which UTF-8 never uses, so the first 01 ends the string. */
export const terminatedText = paddedEncoding(canonical, (value) =>
  utf8(value).map((byte) => (byte === 1 ? 0xc0 : byte)),
);
