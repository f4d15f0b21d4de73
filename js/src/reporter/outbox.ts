// A Reporter's rules: what is queued, when it becomes a report, and when it leaves the queue. They
// are those of poplar/client/reporter/outbox.py. Times are in seconds.
//
// One durable change removes a value, counts it, and queues its report. Only then may the report be
// sent, by any process or tab and any number of times. Nothing is left from which to make it again.

import { Blank } from "../blanks.js";
import { type Bytes, fromBase64, random, readUint } from "../bytes.js";
import { Endpoint } from "../endpoint.js";
import { DroppedError } from "../errors.js";
import { KEY_CALL } from "../keys.js";
import { seal, shard } from "../reports.js";
import { isStale, type Sender } from "../sender.js";
import type { Task } from "../task.js";
import { Limit } from "./limit.js";
import type { Tell } from "./repeater.js";
import {
  decode,
  emptyState,
  encode,
  type Sealed,
  type Servers,
  type State,
  type Store,
  toText,
  type Value,
} from "./state.js";

const DAY = 86_400;
/** That wait in the store, and as many in memory. */
export const MOST_VALUES = 1000;
const [VALUE_BYTES, REPORT_BYTES] = [4 << 20, 1 << 20]; // of each kind in the queue
const LONGEST_WAIT = 30 * DAY; // for what no window's closing ends
const [KEYS_FRESH, KEYS_USABLE] = [60, 7 * DAY]; // The second holds while a server is away.
const RETIRED_REST = DAY; // The leader's operator may take it back.
const RETIRED = "the task is retired";
const ONCE = { timeout: 0, background: true };

/** It lists why it dropped values. */
type Change = (state: State, dropped: string[]) => unknown;

const now = () => Date.now() / 1000;

export class Outbox {
  /** Stops it at once, also while the stored consent cannot be changed. */
  muted = false;
  readonly #sender: Sender;
  readonly #task: Task;
  readonly #store: Store;
  readonly #fill: boolean;
  readonly #tell: Tell;
  readonly #limit: Limit;
  /** A window is filled as soon as the Reporter starts, or else from this share of it on. */
  readonly #phase = readUint(random(4)) / 2 ** 33;
  #starting = true;
  /** Changes take turns, so that a stream of values cannot starve the sending. */
  #turn: Promise<unknown> = Promise.resolve();

  constructor(sender: Sender, store: Store, fill: boolean, tell: Tell) {
    this.#sender = sender;
    this.#task = sender.task;
    this.#store = store;
    this.#fill = fill;
    this.#tell = tell;
    this.#limit = new Limit(sender.task);
  }

  /** Stores values and changes of consent, in their order. */
  async save(entries: (Value | boolean)[]): Promise<void> {
    await this.#update((state, dropped) => {
      for (const entry of entries) {
        if (typeof entry === "boolean") {
          state.consent = entry;
          if (!entry) [state.values, state.reports] = [[], []];
        } else if (state.consent) {
          const cause = this.#obstacle(state, entry);
          if (cause) dropped.push(cause);
          else state.values.push(entry);
        }
      }
    });
  }

  /** Makes the reports that are due, and uploads all. Throws if any is left. */
  async send(): Promise<void> {
    for (;;) {
      let state = await this.#update(() => {});
      if (!state.consent || this.muted) return;
      if (this.#due(state, now())) {
        const [servers, leaderFailure] = await this.#servers(state.servers);
        state = await this.#update((fresh, dropped) => this.#make(servers, fresh, dropped));
        if (leaderFailure) throw leaderFailure;
      }
      if (!state.reports.length) break;
      if (!this.muted) await this.#upload(state.reports);
    }
    this.#starting = false;
  }

  /** Why a new value cannot be queued. */
  #obstacle(state: State, { time }: Value): string | undefined {
    const [limit, { values }] = [this.#limit, state];
    const most = Math.min(MOST_VALUES, Math.floor(VALUE_BYTES / (this.#task.query.maxBytes + 1)));
    if (within(state.retired, RETIRED_REST)) return RETIRED;
    if (values.length >= Math.max(1, most)) return "the queue is full";
    const ahead = values.filter((other) => limit.window(other.time) === limit.window(time));
    const room = this.#fill ? limit.most - values.length : limit.left(state, time) - ahead.length;
    return room > 0 ? undefined : this.#overLimit();
  }

  #overLimit(): string {
    const span = this.#task.windows ? "in a window" : "in all, as it has noise and no windows";
    return `the task's limit for one person is ${this.#task.perClient} ${span}`;
  }

  /** Whether a report is to be made. With `fill`, that never depends on the values. */
  #due(state: State, time: number): boolean {
    if (!state.consent || within(state.retired, RETIRED_REST)) return false;
    const size = (3 / 4) * (state.reports[0]?.report.length ?? 0);
    if ((state.reports.length + 1) * size > REPORT_BYTES) return false;
    if (!this.#fill) return state.values.length > 0;
    const skew = state.servers?.skew ?? 0;
    const reached = this.#starting || ((time + skew) / this.#task.timePrecision) % 1 >= this.#phase;
    return reached && this.#limit.left(state, time, skew) > 0;
  }

  /** Also the leader's failure, if the cached keys must do. An upload would then fail too. */
  async #servers(known: Servers | null): Promise<[Servers, unknown?]> {
    if (known && within(known.time, KEYS_FRESH)) return [known];
    const { leader: first, helper: second } = this.#task;
    const [leader, helper] = [fetchKey(new Endpoint(first)), fetchKey(new Endpoint(second))];
    const [fromLeader] = await Promise.allSettled([leader, helper]);
    try {
      const [a, b] = [await leader, await helper];
      // The middle one of three clocks, so that no server can move a right clock by itself.
      const skew = Math.max(Math.min(a.skew, b.skew), Math.min(Math.max(a.skew, b.skew), 0));
      return [{ time: now(), leader: a.configs, helper: b.configs, skew }];
    } catch (error) {
      if (!known || !within(known.time, KEYS_USABLE)) throw error;
      if (fromLeader.status === "rejected") return [known, error];
      this.#tell(error as Error);
      return [known];
    }
  }

  async #make(servers: Servers, state: State, dropped: string[]): Promise<void> {
    state.servers = servers;
    const [task, limit, { skew }] = [this.#task, this.#limit, servers];
    const key = (configs: string) => KEY_CALL.parse(fromBase64(configs));
    const keys = [key(servers.leader), key(servers.helper)] as const;
    const { windows } = task;
    for (let time = now(); this.#due(state, time); time = now()) {
      const value = state.values.shift();
      const when = value && windows && !this.#fill ? Math.min(value.time, time) : time;
      if (windows && limit.window(when + skew) < limit.window(time + skew - windows.grace)) {
        dropped.push("its window has closed");
      } else if (limit.left(state, when, skew) <= 0) {
        dropped.push(this.#overLimit());
      } else {
        const cast = value && {
          index: fromBase64(value.index),
          payload: fromBase64(value.payload),
        };
        const shares = await shard(task, cast ?? Blank.NOTHING, Math.max(when + skew, 0));
        const report = await seal(task, shares, keys).finally(() => {
          for (const share of shares.inputShares) share.fill(0);
        });
        limit.spend(state, when, skew);
        state.reports.push({ time: when, report: toText(report) });
      }
    }
  }

  /** Any answer about a report is final. It is not made again, as the leader may keep it. */
  async #upload(reports: Sealed[]): Promise<void> {
    const sent = reports.map(({ report }) => report);
    const refusals = await this.#sender.post(sent.map(fromBase64), ONCE);
    const errors = [...refusals.values()];
    await this.#update((state, dropped) => {
      state.reports = state.reports.filter(({ report }) => !sent.includes(report));
      if (errors.some(isStale)) state.servers = null;
      if (errors.includes("task_expired")) {
        dropped.push(...state.values.splice(0).map(() => RETIRED));
        state.retired = now();
      }
    });
    try {
      this.#sender.check(refusals, sent.length);
    } catch (error) {
      this.#tell(error as Error);
    }
  }

  #update(change: Change): Promise<State> {
    const done = this.#turn.then(() => this.#commit(change));
    this.#turn = done.catch(() => {});
    return done;
  }

  /** Changes the stored state, starting afresh whenever another process or tab comes between. */
  async #commit(change: Change): Promise<State> {
    for (;;) {
      const [revision, data] = await this.#store.read();
      const intact = revision ? decode(data) : emptyState();
      const before = JSON.stringify(intact);
      const state = intact ?? emptyState(!this.muted);
      if (!intact) this.#limit.spend(state, now(), 0, this.#limit.most);
      const dropped = this.#expire(state);
      await change(state, dropped);
      const same = JSON.stringify(state) === before;
      if (!same && !(await this.#store.replace(revision, encode(state)))) continue;
      if (!intact) {
        this.#tell(
          new DroppedError("the queue was damaged: it is empty, and this window is spent"),
        );
      }
      for (const cause of new Set(dropped)) {
        const { length } = dropped.filter((each) => each === cause);
        const which = length === 1 ? "a value was" : `${length} values were`;
        this.#tell(new DroppedError(`${which} dropped: ${cause}`));
      }
      return state;
    }
  }

  #expire(state: State): string[] {
    const { windows } = this.#task;
    const reportLife = windows ? windows.every + windows.grace : LONGEST_WAIT;
    const valueLife =
      windows && this.#fill ? Math.max(LONGEST_WAIT, 2 * windows.every) : reportLife;
    const before = state.values.length + state.reports.length;
    state.values = state.values.filter(({ time }) => within(time, valueLife));
    state.reports = state.reports.filter(({ time }) => within(time, reportLife));
    const expired = before - state.values.length - state.reports.length;
    return Array(expired).fill("the servers were not reached in time");
  }
}

/** A server's HpkeConfigList, which has a key that we can use, and how far its clock is ahead. */
async function fetchKey(owner: Endpoint): Promise<{ configs: string; skew: number }> {
  const parse = (body: Bytes) => {
    KEY_CALL.parse(body);
    return toText(body);
  };
  return { configs: await owner.request({ ...KEY_CALL, parse }, ONCE), skew: owner.skew ?? 0 };
}

/** A clock that was set back must not keep things alive for ever. */
function within(then: number | null, seconds: number): boolean {
  return then !== null && Math.abs(now() - then) < seconds;
}
