import { InputError } from "./errors.js";

/** JavaScript would pass over a misspelt option, and so over a refusal of consent. */
export function checkOptions(given: unknown, names: string[]): void {
  const isObject = typeof given === "object" && given !== null;
  if (!isObject || Object.keys(given).some((name) => !names.includes(name))) {
    throw new InputError(`the options must be an object with no more than ${names.join(", ")}`);
  }
}
