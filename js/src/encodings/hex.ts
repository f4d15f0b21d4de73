import type { Bytes } from "../bytes.js";
import { InputError } from "../errors.js";
import { type Encoding, paddedEncoding, placeOf } from "./encoding.js";

function canonical(value: string): string {
  const place = placeOf(/[^0-9a-fA-F]/, value);
  if (place) throw new InputError(`character ${place} is not a hex digit`);
  if (value.length % 2) {
    throw new InputError(`hex needs an even number of digits, not ${value.length}`);
  }
  return value.toLowerCase();
}

function encode(value: string): Bytes {
  const byte = (at: number) => Number.parseInt(value.slice(2 * at, 2 * at + 2), 16);
  return Uint8Array.from({ length: value.length / 2 }, (_, at) => byte(at));
}

export const hex = paddedEncoding(canonical, encode);

/** Hex of exactly so many bits, with no padding: the paper's workload. */
export function raw(bits: number): Encoding {
  const size = Math.ceil(bits / 8);
  return {
    canonical(value) {
      const row = encode(canonical(value));
      if (row.length !== size || (row.at(-1) ?? 0) % 2 ** (8 * size - bits)) {
        throw new InputError(`the string must be ${bits} bits, with unused bits zero`);
      }
      return canonical(value);
    },
    size: () => size - 1,
    pack: encode,
  };
}
