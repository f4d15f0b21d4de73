// IP addresses: a byte for the version, and then the address.

import { padded } from "../bytes.js";
import { InputError } from "../errors.js";
import type { Encoding } from "./encoding.js";

const MAPPED = "0,0,0,0,0,0,0,0,0,0,255,255";

function version4(text: string): number[] | undefined {
  const parts = text.split(".");
  const isByte = (part: string) => /^(0|[1-9][0-9]{0,2})$/.test(part) && Number(part) < 256;
  return parts.length === 4 && parts.every(isByte) ? parts.map(Number) : undefined;
}

function version6(text: string): number[] | undefined {
  // A zone, such as %eth0, is dropped.
  const halves = text.replace(/%[^%/]+$/, "").split("::");
  const [head = [], tail = []] = halves.map((half, at) => groups(half, at === halves.length - 1));
  const gap = 16 - head.length - tail.length;
  if (halves.length === 1 ? gap !== 0 : halves.length > 2 || gap <= 0) return undefined;
  const bytes = [...head, ...new Array<number>(gap).fill(0), ...tail];
  return bytes.some(Number.isNaN) ? undefined : bytes;
}

/** Their bytes, with NaN for a bad group. The last group of an address may be an IPv4 address. */
function groups(text: string, last: boolean): number[] {
  return (text ? text.split(":") : []).flatMap((group, at, all) => {
    const number = Number.parseInt(group, 16);
    if (/^[0-9a-fA-F]{1,4}$/.test(group)) return [number >> 8, number & 255];
    return (last && at === all.length - 1 && version4(group)) || [Number.NaN];
  });
}

function row(value: string): number[] {
  const bytes = version4(value) ?? version6(value);
  if (!bytes) {
    throw new InputError("expected an IP address such as 192.0.2.1 or 2001:db8::1, with no port");
  }
  const isVersion4 = bytes.length === 4 || String(bytes.slice(0, 12)) === MAPPED;
  return isVersion4 ? [4, ...bytes.slice(-4)] : [6, ...bytes];
}

export const ip: Encoding = {
  // Only the row is sent, and every spelling gives the same one.
  canonical(value) {
    row(value);
    return value;
  },
  size: (value) => row(value).length - 1,
  pack: (value, width) => padded(Uint8Array.from(row(value)), width),
};
