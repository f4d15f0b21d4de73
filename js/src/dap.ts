// The upload messages of DAP (draft-ietf-ppm-dap-18), as in poplar/task/dap.py.

import { type Bytes, join, readUint, toHex, uint, utf8 } from "./bytes.js";
import { ProtocolError } from "./errors.js";

export const VERSION = "dap-18";
export const ID_SIZE = 16;
export const UPLOAD_TYPE = "application/ppm-dap;message=upload-req";

const LEADER_SELECTED = 2;
const NO_EXTENSIONS = [0, 0];
/** In the order of their numbers, from 1. */
const REPORT_ERRORS = [
  "batch_collected",
  "report_replayed",
  "report_dropped",
  "hpke_unknown_config_id",
  "hpke_decrypt_error",
  "vdaf_verify_error",
  "task_expired",
  "invalid_message",
  "report_too_early",
  "task_not_started",
  "outdated_config",
] as const;

export type ReportError = (typeof REPORT_ERRORS)[number];

/** An aggregator's public key. `suite` is the numbers of its KEM, KDF and AEAD, in hex. */
export interface HpkeConfig {
  id: number;
  suite: string;
  publicKey: Bytes;
}

function vector(data: Uint8Array, width: number): Bytes {
  return join(uint(data.length, width), data);
}

class Reader {
  readonly #data: Bytes;
  at = 0;

  constructor(data: Bytes) {
    this.#data = data;
  }

  get more(): boolean {
    return this.at < this.#data.length;
  }

  take(size: number): Bytes {
    const part = this.#data.subarray(this.at, this.at + size);
    if (part.length < size) throw new ProtocolError("a message is cut short");
    this.at += size;
    return part;
  }

  number(width: number): number {
    return readUint(this.take(width));
  }

  vector(width: number): Bytes {
    return this.take(this.number(width));
  }
}

export interface Configuration {
  info: Bytes;
  leader: string;
  helper: string;
  timePrecision: bigint;
  minBatch: bigint;
  vdafType: number;
  vdafConfiguration: Bytes;
}

/** A TaskConfiguration in the leader-selected batch mode. */
export function encodeConfiguration(task: Configuration): Bytes {
  return join(
    vector(task.info, 1),
    vector(utf8(task.leader), 2),
    vector(utf8(task.helper), 2),
    uint(task.timePrecision, 8),
    uint(task.minBatch, 8),
    [LEADER_SELECTED, 0, 0], // The mode's own configuration is empty.
    uint(task.vdafType, 4),
    vector(task.vdafConfiguration, 2),
    NO_EXTENSIONS,
  );
}

/** A Report up to its ciphertexts: the metadata and the public share. An InputShareAad ends so. */
export function encodeHead(id: Bytes, time: number, publicShare: Bytes): Bytes {
  return join(id, uint(time, 8), NO_EXTENSIONS, vector(publicShare, 4));
}

export function encodePlaintext(inputShare: Bytes): Bytes {
  return join(NO_EXTENSIONS, vector(inputShare, 4));
}

export function encodeCiphertext(configId: number, enc: Uint8Array, payload: Uint8Array): Bytes {
  return join([configId], vector(enc, 2), vector(payload, 4));
}

/** The members of an HpkeConfigList, most preferred first. */
export function decodeConfigs(data: Bytes): HpkeConfig[] {
  const outer = new Reader(data);
  const list = new Reader(outer.vector(2));
  if (outer.more) throw new ProtocolError("a message has trailing bytes");
  const configs = [];
  while (list.more) {
    configs.push({ id: list.number(1), suite: toHex(list.take(6)), publicKey: list.vector(2) });
  }
  return configs;
}

/** Each Report of an UploadRequest. */
export function splitReports(data: Bytes): Bytes[] {
  const reader = new Reader(data);
  const reports = [];
  while (reader.more) {
    const start = reader.at;
    reader.take(ID_SIZE + 8);
    reader.vector(2); // The extensions.
    reader.vector(4); // The public share.
    for (let ciphertext = 0; ciphertext < 2; ciphertext++) {
      reader.take(1);
      reader.vector(2);
      reader.vector(4);
    }
    reports.push(data.subarray(start, reader.at));
  }
  return reports;
}

/** The ID at the start of an encoded report, in hex. */
export function idOf(report: Bytes): string {
  return toHex(report.subarray(0, ID_SIZE));
}

/** An UploadErrors, by the reports' IDs in hex. */
export function decodeErrors(data: Bytes): Map<string, ReportError> {
  const reader = new Reader(data);
  const errors = new Map<string, ReportError>();
  while (reader.more) {
    const id = toHex(reader.take(ID_SIZE));
    const error = REPORT_ERRORS[reader.number(1) - 1];
    if (!error) throw new ProtocolError("an upload error has an unknown number");
    errors.set(id, error);
  }
  return errors;
}
