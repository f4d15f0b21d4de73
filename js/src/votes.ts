// From what an application has to say, to the index that its report votes for.

import { Blank } from "./blanks.js";
import { type Bytes, join, padded, type Random, random, readUint } from "./bytes.js";
import { HISTOGRAM, type Measurement } from "./core.js";
import { InputError, TooLongError } from "./errors.js";
import { readNumber } from "./fields.js";
import type { Query } from "./query.js";

/** What a task may ask for beside the string. */
export interface Details {
  /** A value for each of the task's `by` fields. One that is left out counts in the remainder. */
  by?: Record<string, string | number | null | undefined> | undefined;
  /** For a task with `max_weight`: 0 or more. A larger one counts as `max_weight`. */
  weight?: number | undefined;
}

/** A canonical string that the task takes, and its packed fields. */
export interface Vote {
  value: string;
  fields: Bytes;
}

/** Checks a string and its details, and tosses the weight's coin. Throws an InputError. */
export function vote(query: Query, given: unknown, details: Details = {}): Vote | Blank {
  if (typeof given !== "string") throw new InputError(`expected a string, not ${typeof given}`);
  const value = query.encoding.canonical(given);
  const fields = packFields(query, details.by ?? {});
  const votes = toss(query, details.weight);
  const size = query.encoding.size(value);
  if (size > query.maxBytes && query.scheme.kind !== HISTOGRAM) {
    throw new TooLongError(`the string takes ${size} bytes, and the limit is ${query.maxBytes}`);
  }
  return votes ? { value, fields } : Blank.NOTHING;
}

function packFields({ fields }: Query, by: NonNullable<Details["by"]>): Bytes {
  if (typeof by !== "object") throw new InputError("`by` must be an object");
  const given = new Map(Object.entries(by));
  const names = fields.map((field) => field.name);
  if ([...given.keys()].some((name) => !names.includes(name))) {
    throw new InputError(
      `\`by\` has a field that the task lacks; it has ${names.join(", ") || "none"}`,
    );
  }
  return join(...fields.map((field) => field.pack(given.get(field.name))));
}

/** True with probability weight / max_weight. */
function toss({ maxWeight }: Query, given: unknown): boolean {
  if (maxWeight === undefined) {
    if (given !== undefined && given !== null) throw new InputError("the task takes no weight");
    return true;
  }
  const weight = readNumber(given, "the weight");
  if (!(weight >= 0)) throw new InputError("the task needs a weight, from 0 up");
  return readUint(random(6)) / 2 ** 48 < weight / maxWeight;
}

export function measure(query: Query, vote: Vote | Blank, source: Random = random): Measurement {
  if (typeof vote === "number") return measureBlank(query, vote);
  const { index, payload } = query.measureString(vote.value, source);
  return { index: join(index, vote.fields), payload };
}

function measureBlank({ scheme, blanks }: Query, blank: Blank): Measurement {
  if (!blanks) throw new InputError("the task takes no blank reports");
  const index = padded([blank], Math.ceil(scheme.bits / 8));
  return { index, payload: new Uint8Array(scheme.payloadSize) };
}
