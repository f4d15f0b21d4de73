import { type Bytes, join, padded } from "../bytes.js";

/** A map from strings to rows of bytes. Each has a twin in poplar/queries/encodings. */
export interface Encoding {
  /** The form in which the string is counted. Throws an InputError that does not quote it. */
  canonical(value: string): string;
  /** The least `max_bytes` that holds a canonical string. */
  size(value: string): number;
  /** The row of `width` bytes for a canonical string that fits. */
  pack(value: string, width: number): Bytes;
}

/** An encoding whose rows are whole bytes, and then 01 00 00 ... */
export function paddedEncoding(
  canonical: (value: string) => string,
  encode: (value: string) => Uint8Array,
): Encoding {
  return {
    canonical,
    size: (value) => encode(value).length,
    pack: (value, width) => padded(join(encode(value), [1]), width),
  };
}

/** Where the pattern first matches, in characters from 1. It is 0 if there is no match. */
export function placeOf(pattern: RegExp, value: string): number {
  const at = value.search(pattern);
  return at < 0 ? 0 : [...value.slice(0, at)].length + 1;
}
