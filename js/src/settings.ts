// Reads the tables of a task file strictly. Errors name a setting, and never quote its value.

import { parse, TomlError } from "smol-toml";
import { InputError } from "./errors.js";

export type Table = Record<string, unknown>;

interface Types {
  text: string;
  texts: string[];
  whole: bigint;
  float: number;
  flag: boolean;
  table: Table;
}

type Shape = Record<string, keyof Types>;
export type Shaped<Required extends Shape, Optional extends Shape> = {
  [Name in keyof Required]: Types[Required[Name]];
} & { [Name in keyof Optional]?: Types[Optional[Name]] };

const IS: Record<keyof Types, (value: unknown) => boolean> = {
  text: (value) => typeof value === "string",
  texts: (value) => Array.isArray(value) && value.every(IS.text),
  whole: (value) => typeof value === "bigint",
  float: (value) => typeof value === "number",
  flag: (value) => typeof value === "boolean",
  table: (value) => typeof value === "object" && !Array.isArray(value),
};

/** Whole numbers become bigints, so that 1 and 1.0 stay apart, as they are in the task's ID. */
export function parseToml(text: string): Table {
  try {
    return parse(text.replace(/^\ufeff/, ""), { integersAsBigInt: true });
  } catch (error) {
    // The library's message quotes the text, which may be a secret file given by mistake.
    const place = error instanceof TomlError ? `line ${error.line}` : "it";
    throw new InputError(`${place} is not TOML; give the text of task.toml, and not its name`);
  }
}

/** The table, if it has these settings and no other. An unknown one may change what to send. */
export function shaped<const Required extends Shape, const Optional extends Shape>(
  table: Table,
  required: Required,
  optional: Optional,
): Shaped<Required, Optional> {
  const types = new Map(Object.entries<keyof Types>({ ...required, ...optional }));
  for (const [name, value] of Object.entries(table)) {
    const type = types.get(name);
    if (!type) {
      const which = /^\w{1,20}$/.test(name) ? `\`${name}\`` : "one of its names";
      throw new InputError(`${which} is not a setting that this release knows`);
    }
    if (!IS[type](value)) throw new InputError(`\`${name}\` has the wrong type`);
  }
  const missing = Object.keys(required).find((name) => !(name in table));
  if (missing) throw new InputError(`\`${missing}\` is missing`);
  return table as Shaped<Required, Optional>;
}

export function within(name: string, value: bigint, least: number, most: number): number {
  if (value < least || value > most) {
    throw new InputError(`\`${name}\` must be from ${least} to ${most}`);
  }
  return Number(value);
}

export function choose<T>(name: string, value: string, choices: Record<string, T>): T {
  if (!Object.hasOwn(choices, value)) {
    const known = Object.keys(choices).join(", ");
    throw new InputError(`\`${name}\` has a value that this release does not know (${known})`);
  }
  return choices[value] as T;
}
