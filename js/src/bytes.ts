export type Bytes = Uint8Array<ArrayBuffer>;

/** A source of so many random bytes. Only tests use another than `random`. */
export type Random = (size: number) => Bytes;

export const random: Random = (size) => crypto.getRandomValues(new Uint8Array(size));

export function utf8(text: string): Bytes {
  return new TextEncoder().encode(text);
}

export function join(...parts: ArrayLike<number>[]): Bytes {
  const joined = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}

/** The bytes, and then zeros up to `width`. */
export function padded(data: ArrayLike<number>, width: number): Bytes {
  const row = new Uint8Array(width);
  row.set(data);
  return row;
}

/** A whole number in `width` bytes, the most significant first. */
export function uint(value: number | bigint, width: number): Bytes {
  const byte = (at: number) => Number((BigInt(value) >> BigInt(8 * (width - 1 - at))) & 0xffn);
  return Uint8Array.from({ length: width }, (_, at) => byte(at));
}

/** The inverse of `uint`, for up to six bytes. */
export function readUint(data: Uint8Array): number {
  return data.reduce((value, byte) => 256 * value + byte, 0);
}

export function toHex(data: Uint8Array): string {
  return Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** Base 64 in either alphabet, with or without padding. */
export function fromBase64(text: string): Bytes {
  const binary = atob(text.replaceAll("-", "+").replaceAll("_", "/"));
  const data = new Uint8Array(binary.length);
  for (let at = 0; at < data.length; at++) data[at] = binary.charCodeAt(at);
  return data;
}

/** URL-safe Base 64 without padding, as DAP writes IDs. */
export function toBase64(data: Uint8Array): string {
  const text = btoa(String.fromCharCode(...data));
  return text.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}
