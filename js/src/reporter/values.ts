// Turns what an application records into an index, and keeps as much of it as is valid.

import { Blank } from "../blanks.js";
import { DroppedError, InputError, TooLongError } from "../errors.js";
import { checkOptions } from "../options.js";
import type { Query } from "../query.js";
import { type Details, measure, type Vote, vote } from "../votes.js";
import type { Tell } from "./repeater.js";
import { toText, type Value } from "./state.js";

/** `tell` hears of each flaw that leaves something to report. Any other throws a DroppedError. */
export function salvage(query: Query, value: unknown, details: Details, tell: Tell): Value {
  const { by, weight } = details;
  try {
    checkOptions(details, ["by", "weight"]);
  } catch (error) {
    tell(new InputError(`${(error as Error).message}; the rest is left out`));
  }
  try {
    vote(query, value, { weight });
  } catch (error) {
    const { message } = error as Error;
    if (!(error instanceof TooLongError && query.blanks)) {
      throw new DroppedError(`a value was dropped: ${message}`);
    }
    tell(new TooLongError(`${message}; a blank takes its place`));
    return measured(query, Blank.TOO_LONG);
  }
  const isValid = (fields: Details["by"]) => {
    try {
      vote(query, value, { by: fields, weight });
      return true;
    } catch (error) {
      tell(new InputError(`${(error as Error).message}; it is left out`));
      return false;
    }
  };
  const fields = typeof by === "object" || isValid(by) ? Object.entries(by ?? {}) : [];
  const valid = Object.fromEntries(fields.filter(([name, field]) => isValid({ [name]: field })));
  return measured(query, vote(query, value, { by: valid, weight }));
}

function measured(query: Query, cast: Vote | Blank): Value {
  const { index, payload } = measure(query, cast);
  return { time: Date.now() / 1000, index: toText(index), payload: toText(payload) };
}
