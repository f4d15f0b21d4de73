// A task's [query] table: what its reports look like.

import type { Scheme } from "./core.js";
import type { Encoding } from "./encodings/encoding.js";
import { hex, raw } from "./encodings/hex.js";
import { ENCODINGS, TERMINATED } from "./encodings/index.js";
import { InputError } from "./errors.js";
import { type Field, readField } from "./fields.js";
import { histogram, type Kind, type Layout, LONG_STRINGS, plain } from "./kinds.js";
import { choose, type Shaped, shaped, type Table, within } from "./settings.js";

const MAX_BYTES = 4 << 20;
const MAX_BITS = 0xffff; // DAP writes the number in two bytes.

const REQUIRED = { kind: "text", encoding: "text", max_bytes: "whole", stride: "whole" } as const;
const OPTIONAL = {
  raw_bits: "whole",
  long_strings: "text",
  padding: "text",
  hash_bits: "whole",
  blanks: "text",
  by: "texts",
  max_weight: "whole",
  // These do not bear on a report, so any value will do.
  threshold: "text",
  weight: "text",
  pruning: "text",
  prefixes: "flag",
  epsilon: "float",
  delta: "float",
  noise: "text",
} as const;

type Settings = Shaped<typeof REQUIRED, typeof OPTIONAL>;

export interface Query {
  /** Its bits include the fields. */
  scheme: Scheme;
  measureString: Kind["measure"];
  encoding: Encoding;
  maxBytes: number;
  blanks: boolean;
  noisy: boolean;
  fields: Field[];
  maxWeight: number | undefined;
}

export function readQuery(table: Table): Query {
  const settings = shaped(table, REQUIRED, OPTIONAL);
  const { raw_bits, hash_bits, max_weight } = settings;
  const maxBytes = within("max_bytes", settings.max_bytes, 0, MAX_BYTES);
  const rawBits = raw_bits === undefined ? undefined : within("raw_bits", raw_bits, 1, MAX_BITS);
  const hashBits = hash_bits === undefined ? undefined : within("hash_bits", hash_bits, 32, 256);
  const blanks =
    settings.blanks !== undefined && choose("blanks", settings.blanks, { count: true });
  const encoding = rawBits ? raw(rawBits) : encodingOf(settings);
  const kind = kindOf(settings, { encoding, width: maxBytes + 1, rawBits, hashBits, blanks });
  const fields = (settings.by ?? []).map(readField);
  const bits = fields.reduce((sum, field) => sum + 8 * field.width, kind.scheme.bits);
  if (bits > MAX_BITS) throw new InputError(`DAP allows at most ${MAX_BITS} bits`);
  return {
    scheme: { ...kind.scheme, bits },
    measureString: kind.measure,
    encoding,
    maxBytes,
    blanks,
    noisy: settings.noise !== undefined,
    fields,
    maxWeight: max_weight === undefined ? undefined : within("max_weight", max_weight, 1, 2 ** 53),
  };
}

function encodingOf({ encoding, padding }: Settings): Encoding {
  const known =
    padding === undefined ? ENCODINGS : choose("padding", padding, { skip: TERMINATED });
  return choose("encoding", encoding, known);
}

function kindOf({ kind, long_strings }: Settings, layout: Layout): Kind {
  if (choose("kind", kind, { histogram: true, "heavy-hitters": false })) return histogram(layout);
  if (long_strings !== undefined) return choose("long_strings", long_strings, LONG_STRINGS)(layout);
  // Hex alone can start with five ones.
  return plain(layout, layout.blanks && layout.encoding === hex ? 1 : 0);
}
