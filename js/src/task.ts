// Reads task.toml, and checks its ID as poplar/task/task.py defines it.

import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, fromBase64, join, toBase64, toHex, uint, utf8 } from "./bytes.js";
import { PAYLOAD, POPLAR1 } from "./core.js";
import { encodeConfiguration } from "./dap.js";
import { InputError } from "./errors.js";
import { type Query, readQuery } from "./query.js";
import { parseToml, type Shaped, shaped, type Table, within } from "./settings.js";

const FORMAT = 1n;
const LABEL = "poplar-1";
const URL_FORM = /^https?:\/\/[\w.~:/[\]!$&'()*+,;=%-]+$/i; // RFC 3986, less "?", "#" and "@"
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

const REQUIRED = {
  format: "whole",
  role: "text",
  id: "text",
  leader: "text",
  helper: "text",
  min_batch: "whole",
  max_rejected: "text",
  time_precision: "whole",
  commitment: "text",
  allow_http: "flag",
  query: "table",
} as const;
const OPTIONAL = {
  ca: "text",
  leader_ca: "text",
  helper_ca: "text",
  every: "whole",
  grace: "whole",
  keep: "whole",
  per_client: "whole",
} as const;

type Settings = Shaped<typeof REQUIRED, typeof OPTIONAL>;

export interface Server {
  role: "leader" | "helper";
  /** Without a slash at its end. */
  url: string;
  /** Who may vouch for it, in PEM. A browser goes by its own roots. */
  ca: string | undefined;
}

export interface Task {
  id: Bytes;
  /** The ID as it stands in URLs. */
  name: string;
  /** DAP's TaskConfiguration, which is part of every ciphertext's associated data. */
  configuration: Bytes;
  leader: Server;
  helper: Server;
  query: Query;
  /** The unit of a report's time stamp, in seconds. */
  timePrecision: number;
  /** A window takes reports until `grace` seconds after its end. */
  windows: { every: number; grace: number } | undefined;
  /** How many reports one person may send in a window. */
  perClient: number;
}

export function readTask(text: string): Task {
  if (typeof text !== "string") throw new InputError("the task must be the text of task.toml");
  try {
    return taskOf(settingsOf(parseToml(text)));
  } catch (error) {
    throw error instanceof InputError ? new InputError(`the task: ${error.message}`) : error;
  }
}

function settingsOf(table: Table): Settings {
  if (typeof table.format === "bigint" && table.format !== FORMAT) {
    throw new InputError(`it has format ${table.format}, and this release reads format ${FORMAT}`);
  }
  if ("secrets" in table || (table.role ?? "client") !== "client") {
    throw new InputError("this is a secret file, which no client may have; use task.toml");
  }
  return shaped(table, REQUIRED, OPTIONAL);
}

function taskOf(settings: Settings): Task {
  const [leader, helper] = [serverOf(settings, "leader"), serverOf(settings, "helper")];
  if (leader.url.toLowerCase() === helper.url.toLowerCase()) {
    throw new InputError("the leader and the helper must have different URLs");
  }
  const query = readQuery(settings.query);
  const configuration = configurationOf(settings, query);
  const id = join(sha256(join(utf8(`${LABEL} task`), configuration)));
  if (toBase64(id) !== settings.id) {
    throw new InputError("its settings do not match its ID: a task cannot be changed");
  }
  const { every, grace = 0n, per_client = 1n } = settings;
  return {
    id,
    name: settings.id,
    configuration,
    leader,
    helper,
    query,
    timePrecision: within("time_precision", settings.time_precision, 1, 2 ** 63),
    windows: every ? { every: Number(every), grace: Number(grace) } : undefined,
    perClient: Number(per_client),
  };
}

function serverOf(settings: Settings, role: Server["role"]): Server {
  const url = settings[role];
  if (!URL_FORM.test(url) || !URL.canParse(url)) {
    throw new InputError(`the ${role}'s URL must look like https://HOST[:PORT][/PATH]`);
  }
  const { protocol, hostname } = new URL(url);
  if (protocol === "http:" && !settings.allow_http && !LOOPBACK.test(hostname)) {
    throw new InputError(`the ${role}'s URL is plain HTTP and not on loopback`);
  }
  return { role, url: url.replace(/\/+$/, ""), ca: settings[`${role}_ca`] ?? settings.ca };
}

function configurationOf(settings: Settings, { scheme }: Query): Bytes {
  if (!/^[\w-]{43}$/.test(settings.commitment)) {
    throw new InputError("`commitment` is not 32 bytes in unpadded URL-safe Base 64");
  }
  const payloadSize = scheme.kind === PAYLOAD ? uint(scheme.payloadSize, 4) : [];
  return encodeConfiguration({
    info: join(utf8(LABEL), fromBase64(settings.commitment), sha256(utf8(parameters(settings)))),
    leader: settings.leader,
    helper: settings.helper,
    timePrecision: settings.time_precision,
    minBatch: settings.min_batch,
    // Poplar1's number in the draft's registry, or one of ours from the range for private use.
    vdafType: scheme.kind === POPLAR1 ? 6 : 0xffff0000 + scheme.kind,
    vdafConfiguration: join(uint(scheme.bits, 2), payloadSize),
  });
}

/** A line for each setting that DAP has no field for. */
function parameters({ query, max_rejected, every, grace, keep, per_client }: Settings): string {
  return Object.entries({ ...query, max_rejected, every, grace, keep, per_client })
    .filter(([, value]) => value !== undefined)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, value]) => `${name}=${spell(value)}\n`)
    .join("");
}

function spell(value: unknown): string {
  if (Array.isArray(value)) return value.join("\t");
  if (typeof value !== "number") return String(value);
  const bits = new DataView(new ArrayBuffer(8));
  bits.setFloat64(0, value);
  return toHex(new Uint8Array(bits.buffer));
}
