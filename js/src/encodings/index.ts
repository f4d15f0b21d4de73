import { domain } from "./domain.js";
import type { Encoding } from "./encoding.js";
import { geo } from "./geo.js";
import { hex } from "./hex.js";
import { ip } from "./ip.js";
import { terminatedText, text } from "./text.js";
import { url } from "./url.js";

export const ENCODINGS: Record<string, Encoding> = { text, hex, domain, url, ip, geo };

/** What stands in for each of those in a task that skips the padding. */
export const TERMINATED: Record<string, Encoding> = { text: terminatedText, domain, url, ip, geo };
