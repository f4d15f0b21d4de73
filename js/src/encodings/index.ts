import { domain } from "./domain.js";
import type { Encoding } from "./encoding.js";
import { hex } from "./hex.js";
import { terminatedText, text } from "./text.js";

export const ENCODINGS: Record<string, Encoding> = { text, hex, domain };

/** What stands in for each of those in a task that skips the padding. */
export const TERMINATED: Record<string, Encoding> = { text: terminatedText, domain };
