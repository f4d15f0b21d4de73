// All that a Reporter keeps on the device, in the format of poplar/client/reporter/state.py.
// Bytes are in Base 64, and times are seconds since 1970 by the device's own clock.

import { type Bytes, join, utf8 } from "../bytes.js";
import { checksum } from "../endpoint.js";
import { PoplarError } from "../errors.js";

const FORMAT = 1;

/** The reports in each window. The one used last is at the end. */
export type Counts = [window: number, reports: number][];

/** A value that waits to become a report. It is not encrypted. */
export interface Value {
  time: number;
  index: string;
  payload: string;
}

/** An encrypted report, which may have left the device. */
export interface Sealed {
  time: number;
  report: string;
}

/** Each server's HpkeConfigList, and the seconds to add to the device's clock. */
export interface Servers {
  time: number;
  leader: string;
  helper: string;
  skew: number;
}

export interface State {
  format: number;
  consent: boolean;
  /** When the leader last said so. */
  retired: number | null;
  servers: Servers | null;
  values: Value[];
  reports: Sealed[];
  /** By the reports' stamps. */
  stamped: Counts;
  /** By the device's own clock. */
  own: Counts;
}

/** One document that several processes or tabs share. */
export interface Store {
  /** The newest revision and its bytes. Revision 0 means that nothing was ever written. */
  read(): Promise<[revision: number, data: Bytes]>;
  /** Durably writes the revision after this one, unless another writer has done so. */
  replace(revision: number, data: Bytes): Promise<boolean>;
}

export function emptyState(consent = true): State {
  const lists = { values: [], reports: [], stamped: [], own: [] };
  return { format: FORMAT, consent, retired: null, servers: null, ...lists };
}

export function encode(state: State): Bytes {
  const document = utf8(JSON.stringify(state));
  return join(utf8(`${checksum(document)}\n`), document);
}

/** Nothing if it is damaged. Throws for a format that must be left alone. */
export function decode(data: Bytes): State | undefined {
  const [line, document] = [new TextDecoder().decode(data.subarray(0, 9)), data.subarray(9)];
  if (line !== `${checksum(document)}\n`) return undefined;
  const state: State = JSON.parse(new TextDecoder().decode(document));
  if (state.format === FORMAT) return state;
  throw new PoplarError(`the queue has format ${state.format}, and this release reads ${FORMAT}`);
}

/** Standard Base 64, with padding. */
export function toText(data: Uint8Array): string {
  let binary = "";
  // A call takes only so many arguments.
  for (let at = 0; at < data.length; at += 4096) {
    binary += Reflect.apply(String.fromCharCode, null, data.subarray(at, at + 4096));
  }
  return btoa(binary);
}
