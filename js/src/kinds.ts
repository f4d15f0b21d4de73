// How each kind of query turns a string into an index. Each has a twin in poplar/queries.

import { sha256 } from "@noble/hashes/sha2.js";
import { Blank } from "./blanks.js";
import { type Bytes, join, padded, type Random, readUint, utf8 } from "./bytes.js";
import { HISTOGRAM, type Measurement, PAYLOAD, POPLAR1, type Scheme } from "./core.js";
import type { Encoding } from "./encodings/encoding.js";
import { DATA, POSITIONS, symbolAt } from "./reed-solomon.js";

const HASH_SIZE = 32;
const TAG_SIZE = 16;
const NONE = new Uint8Array();

/** What a kind needs of the query's settings. */
export interface Layout {
  encoding: Encoding;
  /** The bytes of a string's row: `max_bytes` + 1. */
  width: number;
  rawBits: number | undefined;
  hashBits: number | undefined;
  /** Whether indices that start with five ones are kept for blanks. */
  blanks: boolean;
}

export interface Kind {
  scheme: Scheme;
  /** For a canonical string. Only a histogram takes one that is too long. */
  measure(value: string, random: Random): Measurement;
}

function digest(encoding: Encoding, value: string): Bytes {
  const row = encoding.pack(value, encoding.size(value) + 1);
  const end = row.findLastIndex((byte) => byte !== 0) + 1;
  return join(sha256(join(utf8("poplar string 1\0"), row.subarray(0, end))));
}

/** The hash with which a long string's index starts. */
function hashed({ encoding, hashBits, blanks }: Layout, value: string): Bytes {
  const hash = digest(encoding, value).slice(0, hashSize(hashBits));
  return blanks ? hash.map((byte, at) => (at ? byte : byte & 0x7f)) : hash;
}

function hashSize(hashBits: number | undefined): number {
  return hashBits ? hashBits / 8 : HASH_SIZE;
}

function indexOnly(bits: number, index: (value: string, random: Random) => Bytes): Kind {
  return {
    scheme: { kind: POPLAR1, bits, payloadSize: 0 },
    measure: (value, random) => ({ index: index(value, random), payload: NONE }),
  };
}

/** The index is the string's row, after `lead` zero bytes. */
export function plain({ encoding, width, rawBits }: Layout, lead: number): Kind {
  return indexOnly(8 * lead + (rawBits ?? 8 * width), (value) =>
    join(new Uint8Array(lead), encoding.pack(value, width)),
  );
}

/** The index is the string's row, or its hash if that is shorter. */
export function histogram({ encoding, width, blanks }: Layout): Kind {
  const size = Math.min(width, HASH_SIZE);
  const index = (value: string) => {
    // Such a string is in no set. It gets a report all the same, or the servers would learn that.
    if (encoding.size(value) >= width) {
      return blanks ? padded([Blank.TOO_LONG], size) : new Uint8Array(size).fill(0xff);
    }
    return width <= HASH_SIZE ? encoding.pack(value, width) : digest(encoding, value);
  };
  return {
    scheme: { kind: HISTOGRAM, bits: 8 * size, payloadSize: 0 },
    measure: (value) => ({ index: index(value), payload: NONE }),
  };
}

/** The index is the hash and a random tag, and the payload is the string's row. */
function payload(layout: Layout): Kind {
  return {
    scheme: { kind: PAYLOAD, bits: 8 * (HASH_SIZE + TAG_SIZE), payloadSize: layout.width },
    measure: (value, random) => ({
      index: join(hashed(layout, value), random(TAG_SIZE)),
      payload: layout.encoding.pack(value, layout.width),
    }),
  };
}

/** The index is the hash, a random position, and the row's code symbol at that position. */
function coded(layout: Layout): Kind {
  const { encoding, width, hashBits } = layout;
  return indexOnly(8 * (hashSize(hashBits) + 1 + Math.ceil(width / DATA)), (value, random) => {
    const position = readUint(random(1)) % POSITIONS;
    return join(hashed(layout, value), [position], symbolAt(encoding.pack(value, width), position));
  });
}

/** The index is the hash alone. It is the same with blanks and without. */
function hash(layout: Layout): Kind {
  const asWithBlanks = { ...layout, blanks: true };
  return indexOnly(8 * hashSize(layout.hashBits), (value) => hashed(asWithBlanks, value));
}

export const LONG_STRINGS = { payload, coded, hash };
