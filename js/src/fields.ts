// The fields that may follow a string in its index, as in poplar/queries/fields.py.

import type { Bytes } from "./bytes.js";
import { terminatedText } from "./encodings/text.js";
import { InputError } from "./errors.js";

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
/** How programs and spreadsheets write that there is no number. */
const NO_NUMBER = /^(|-|na|#?n\/a|nan|null|none|\\n)$/i;

export interface Field {
  name: string;
  /** The bytes that it takes in an index. */
  width: number;
  /** Throws an InputError that does not quote the value. */
  pack(value: unknown): Bytes;
}

/** Reads `NAME=EDGE,EDGE,...` or `NAME:BYTES`. */
export function readField(setting: string): Field {
  const [, name, list] = /^(.+)=([^=]+)$/.exec(setting) ?? [];
  const edges = list?.split(",");
  if (name && edges?.every((edge) => NUMBER.test(edge)))
    return numberField(name, edges.map(Number));
  const [, textName, size] = /^([^=]+):(\d{1,3})$/.exec(setting) ?? [];
  if (textName) return textField(textName, Number(size));
  throw new InputError("`by` has a field that this release does not know");
}

/** What stands for no value. It is never counted, and so is part of the remainder. */
function missing(width: number): Bytes {
  return new Uint8Array(width).fill(0xff);
}

function textField(name: string, size: number): Field {
  const width = size + 1;
  const pack = (given: unknown) => {
    if (given === undefined || given === null || given === "" || Number.isNaN(given)) {
      return missing(width);
    }
    if (typeof given !== "string" && !Number.isSafeInteger(given)) {
      throw new InputError(`the field ${name} must be a string or a whole number`);
    }
    const text = terminatedText.canonical(String(given));
    if (terminatedText.size(text) > size) {
      throw new InputError(`the field ${name} is over its limit of ${size} bytes`);
    }
    return terminatedText.pack(text, width);
  };
  return { name, width, pack };
}

function numberField(name: string, edges: number[]): Field {
  const pack = (given: unknown) => {
    const value = readNumber(given, `the field ${name}`);
    if (Number.isNaN(value)) return missing(1);
    return Uint8Array.of(edges.filter((edge) => edge <= value).length);
  };
  return { name, width: 1, pack };
}

/** A number or its text. NaN if it is missing. */
export function readNumber(given: unknown, what: string): number {
  if (typeof given === "number") return given;
  if (given === undefined || given === null) return Number.NaN;
  if (typeof given === "string" && NO_NUMBER.test(given.trim())) return Number.NaN;
  if (typeof given === "string" && NUMBER.test(given.trim())) return Number(given);
  throw new InputError(`${what} is not a number`);
}
