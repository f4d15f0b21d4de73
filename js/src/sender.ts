// The client's side of DAP's upload: fetch the keys, seal, send, read the errors.

import { type Bytes, join, toHex } from "./bytes.js";
import { decodeErrors, idOf, type ReportError, UPLOAD_TYPE } from "./dap.js";
import { Endpoint, type Patience, SMALL_BODY } from "./endpoint.js";
import { ProtocolError, RefusedError } from "./errors.js";
import { KeyCache } from "./keys.js";
import { type Keys, type Shares, seal } from "./reports.js";
import type { Task } from "./task.js";

// Seconds for which a key is used without asking again. The leader refuses a report under an old
// key of its own. But it acknowledges one under an old key of the helper, and that report is lost.
// Asking much more often would show the helper when each client reports.
const [LEADER_KEY_LIFETIME, HELPER_KEY_LIFETIME] = [600, 60];
const DAY = 86_400;

const HINTS: Partial<Record<ReportError, string>> = {
  report_dropped: "its window has closed; if it is new, this machine's clock is slow",
  task_expired: "the task is retired",
  report_too_early: "this machine's clock is ahead of the leader's",
  outdated_config: "the leader does not hold the key that was used",
  hpke_decrypt_error: "the leader has another key or another task",
};

/** Why the leader refused each report, by its ID in hex. All others are stored. */
export type Refusals = Map<string, ReportError>;

/** One new key in 256 has the old one's ID, and then the leader merely fails to decrypt. */
export function isStale(error: ReportError | undefined): boolean {
  return error === "outdated_config" || error === "hpke_decrypt_error";
}

export class Sender {
  readonly task: Task;
  /** For uploads. The token goes to nothing else. */
  readonly leader: Endpoint;
  readonly #leaderKey: KeyCache;
  readonly #helperKey: KeyCache;

  constructor(task: Task, token?: string) {
    this.task = task;
    this.leader = new Endpoint(task.leader, token);
    this.#leaderKey = new KeyCache(new Endpoint(task.leader));
    this.#helperKey = new KeyCache(new Endpoint(task.helper));
  }

  async keys(patience: Patience, leaderLifetime = LEADER_KEY_LIFETIME): Promise<Keys> {
    const leader = await this.#leaderKey.get(leaderLifetime, patience);
    return [leader, await this.#helperKey.get(HELPER_KEY_LIFETIME, patience)];
  }

  /** Seals a report and uploads it. Throws unless the leader has stored it. */
  async send(shares: Shares, patience: Patience): Promise<void> {
    const attempt = async () => {
      // A stale key is mended below, but the leader counts that as a refusal.
      const keys = await this.keys(patience, DAY);
      return this.post([await seal(this.task, shares, keys)], patience);
    };
    let refusals = await attempt();
    if (isStale(refusals.get(toHex(shares.id)))) {
      // DAP suggests a fresh report. But an earlier attempt may have been stored under the old key
      // with its answer lost, so the ID and the shares stay, and only the seal is new.
      await this.#leaderKey.fetch(patience);
      refusals = await attempt();
    }
    this.check(refusals, 1);
  }

  /** Uploads encoded reports, in requests that are small enough for any proxy. */
  async post(reports: Bytes[], patience: Patience): Promise<Refusals> {
    const refusals: Refusals = new Map();
    const each = Math.max(1, Math.floor(SMALL_BODY / (reports[0]?.length ?? 1)));
    for (let start = 0; start < reports.length; start += each) {
      const part = reports.slice(start, start + each);
      const call = {
        path: `tasks/${this.task.name}/reports`,
        upload: { type: UPLOAD_TYPE, body: join(...part) },
        parse: (answer: Bytes) => readRefusals(answer, part),
      };
      for (const [id, error] of await this.leader.request(call, patience)) refusals.set(id, error);
    }
    if ([...refusals.values()].some(isStale)) {
      this.#leaderKey.expire();
      this.#helperKey.expire();
    }
    return refusals;
  }

  /** Throws if any of so many reports was refused. */
  check(refusals: Refusals, count: number): void {
    const [error] = refusals.values();
    if (!error) return;
    const which = count === 1 ? "the report" : `${refusals.size} of ${count} reports`;
    const hint = HINTS[error] ? ` (${HINTS[error]})` : "";
    throw new RefusedError(`${this.leader.name} refused ${which}: ${error}${hint}`, 200, error);
  }
}

/** A replay is no refusal: it means that an earlier attempt arrived. */
function readRefusals(answer: Bytes, reports: Bytes[]): Refusals {
  const sent = new Set(reports.map(idOf));
  const errors = [...decodeErrors(answer)];
  if (errors.some(([id]) => !sent.has(id))) {
    throw new ProtocolError("it named reports that were not sent");
  }
  return new Map(errors.filter(([, error]) => error !== "report_replayed"));
}
