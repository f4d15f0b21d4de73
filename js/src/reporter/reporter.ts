import { builtins } from "#builtins";
import { toHex } from "../bytes.js";
import { DroppedError, InputError } from "../errors.js";
import { checkOptions } from "../options.js";
import type { Query } from "../query.js";
import { Sender } from "../sender.js";
import { readTask } from "../task.js";
import { EXIT_WAIT } from "../transport.js";
import type { Details } from "../votes.js";
import { databaseStore } from "./database.js";
import { folderStore } from "./folder.js";
import { MOST_VALUES, Outbox } from "./outbox.js";
import { Repeater } from "./repeater.js";
import type { Value } from "./state.js";
import { salvage } from "./values.js";

/** Seconds. A timer stands still while its machine sleeps. */
const LONGEST_SLEEP = 60;

export interface ReporterOptions {
  /** Where Node keeps the queue: by default `poplar` in $XDG_STATE_HOME or ~/.local/state. */
  folder?: string | undefined;
  /** The upload token, for a task that has one. */
  token?: string | undefined;
  /** Gives each window exactly the task's number of reports, of which the spare ones are blank. */
  fill?: boolean | undefined;
  /** If it is given, it goes to `setConsent`. */
  consent?: boolean | undefined;
  /** Hears of each failure and each dropped value. */
  onError?: ((error: Error) => unknown) | undefined;
}

/** Queues values on the device, and reports them in the background. Tabs and processes share it. */
export class Reporter {
  readonly #query: Query;
  readonly #fill: boolean;
  readonly #onError: ReporterOptions["onError"];
  readonly #outbox: Outbox;
  /** Saving has its own repeater, so that a silent server cannot delay it. */
  readonly #saver: Repeater;
  readonly #uploader: Repeater;
  /** A boolean is a change of consent. */
  readonly #unsaved: (Value | boolean)[] = [];
  #telling = false;
  #closed = false;

  /** `task` is the text of task.toml. Throws an InputError if that or an option cannot be used. */
  constructor(task: string, options: ReporterOptions = {}) {
    checkOptions(options, ["folder", "token", "fill", "consent", "onError"]);
    const { folder, token, fill, consent, onError } = options;
    if (folder !== undefined && (typeof folder !== "string" || !folder)) {
      throw new InputError("`folder` must be the path of a folder for the queue");
    }
    if (onError !== undefined && typeof onError !== "function") {
      throw new InputError("`onError` must be a function that takes an error");
    }
    const sender = new Sender(readTask(task), token);
    const { id, query, windows, timePrecision } = sender.task;
    const store = builtins ? folderStore(builtins, folder, toHex(id)) : databaseStore(toHex(id));
    const tell = (error: Error) => this.#tell(error);
    const period = Math.min(LONGEST_SLEEP, timePrecision / 4);
    this.#query = query;
    this.#onError = onError;
    this.#fill = Boolean(fill && windows && query.blanks);
    this.#outbox = new Outbox(sender, store, this.#fill, tell);
    this.#saver = new Repeater(() => this.#save(), undefined, tell);
    this.#uploader = new Repeater(() => this.#outbox.send(), period, tell);
    if (fill && !this.#fill)
      tell(new InputError("`fill` is off: the task lacks windows or blanks"));
    if (consent !== undefined) this.setConsent(consent);
    this.#uploader.wake();
  }

  /** Queues one string, with its fields and weight if the task has them. It never throws. */
  record(value: string, details?: Details): void {
    // A hook that records its errors would never come to an end.
    if (this.#closed || this.#outbox.muted || this.#telling) return;
    try {
      if (this.#unsaved.length >= MOST_VALUES) {
        throw new DroppedError("a value was dropped: they come faster than they are saved");
      }
      this.#unsaved.push(salvage(this.#query, value, details ?? {}, (error) => this.#tell(error)));
      this.#saver.wake();
    } catch (error) {
      this.#tell(error as Error);
    }
  }

  /** Turns reporting on or off for all who share the queue. Off erases what is queued. */
  setConsent(given: boolean): void {
    // A stored "false" is truthy, so nothing but `true` may count as consent.
    this.#outbox.muted = given !== true;
    this.#unsaved.push(given === true);
    this.#saver.wake(true);
    // A hook may call this, and must not be set off by that again.
    if (typeof given !== "boolean" && !this.#telling) {
      this.#tell(new InputError("reporting is off: consent must be true or false"));
    }
  }

  /**
   * Keeps trying to send for at most `timeout` seconds, and says whether nothing is left.
   *
   * With `fill`, this makes nothing leave sooner, and values still wait for their window.
   */
  async flush(timeout = 2): Promise<boolean> {
    return !this.#closed && this.#flush(timeout, true);
  }

  /** Tries once more to send, for at most 2 seconds, and stops. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#flush(EXIT_WAIT, false);
    this.#saver.stop();
    this.#uploader.stop();
  }

  async #flush(timeout: number, retries: boolean): Promise<boolean> {
    const deadline = performance.now() + 1000 * timeout;
    this.#saver.wake(true);
    if (!(await this.#saver.wait(deadline, retries))) return false;
    if (!this.#fill) this.#uploader.wake(true);
    return this.#uploader.wait(deadline, retries);
  }

  async #save(): Promise<void> {
    const entries = [...this.#unsaved];
    if (!entries.length) return;
    await this.#outbox.save(entries);
    this.#unsaved.splice(0, entries.length);
    // With `fill`, a value must not decide when anything is sent.
    if (!this.#fill || entries.includes(true)) this.#uploader.wake();
  }

  #tell(error: Error): void {
    this.#telling = true;
    // The promise catches a hook that throws, and one that rejects.
    new Promise((resolve) => resolve(this.#onError?.(error))).catch(() => {});
    this.#telling = false;
  }
}
