import { type Bytes, join } from "./bytes.js";
import { splitReports } from "./dap.js";
import type { Patience } from "./endpoint.js";
import { InputError } from "./errors.js";
import { checkOptions } from "./options.js";
import { type Shares, seal, shard } from "./reports.js";
import { Sender } from "./sender.js";
import { readTask } from "./task.js";
import { type Details, vote } from "./votes.js";

export interface ClientOptions {
  /** The upload token, for a task that has one. */
  token?: string | undefined;
  /**
   * For how many seconds a request that fails is repeated: 60 unless given, and with 0 there is
   * one attempt. Repeats never count twice.
   */
  timeout?: number | undefined;
}

export interface SubmitOptions extends Details {
  /** Ends the call early, with the signal's reason. */
  signal?: AbortSignal | undefined;
}

/** Makes reports from strings, and uploads them to the leader. */
export class Client {
  readonly #sender: Sender;
  readonly #timeout: number;

  /** `task` is the text of task.toml. Throws an InputError if it cannot be used. */
  constructor(task: string, options: ClientOptions = {}) {
    checkOptions(options, ["token", "timeout"]);
    const { token, timeout = 60 } = options;
    if (typeof timeout !== "number" || !(timeout >= 0)) {
      throw new InputError("the timeout must be a number of seconds, 0 or more");
    }
    this.#sender = new Sender(readTask(task), token);
    this.#timeout = timeout;
  }

  /**
   * Reports one string, and resolves once the leader has stored it.
   *
   * After an UnavailableError the report may still have arrived, and a second call would count
   * again. To go on trying later, keep the bytes from `report` and pass them to `upload`.
   */
  async submit(value: string, options: SubmitOptions = {}): Promise<void> {
    const patience = this.#patience(options);
    await this.#withShares(value, options, (shares) => this.#sender.send(shares, patience));
  }

  /** One encrypted DAP Report, not sent. This fetches the aggregators' keys if need be. */
  async report(value: string, options: SubmitOptions = {}): Promise<Uint8Array> {
    const patience = this.#patience(options);
    return this.#withShares(value, options, async (shares) =>
      seal(this.#sender.task, shares, await this.#sender.keys(patience)),
    );
  }

  /** Sends one or more results of `report`, joined. It is always safe to call this again. */
  async upload(reports: Uint8Array, { signal }: Pick<SubmitOptions, "signal"> = {}): Promise<void> {
    const each = split(reports);
    const refusals = await this.#sender.post(each, { timeout: this.#timeout, signal });
    this.#sender.check(refusals, each.length);
  }

  #patience(options: SubmitOptions): Patience {
    checkOptions(options, ["by", "weight", "signal"]);
    return { timeout: this.#timeout, signal: options.signal };
  }

  /** Wipes the input shares once `use` is done with them. */
  async #withShares<T>(
    value: string,
    details: Details,
    use: (shares: Shares) => Promise<T>,
  ): Promise<T> {
    const { task } = this.#sender;
    const shares = await shard(task, vote(task.query, value, details), Date.now() / 1000);
    try {
      return await use(shares);
    } finally {
      for (const share of shares.inputShares) share.fill(0);
    }
  }
}

function split(reports: Uint8Array): Bytes[] {
  try {
    if (reports instanceof Uint8Array) return splitReports(join(reports));
  } catch {
    // The next line says what was wrong.
  }
  throw new InputError("upload takes the bytes that report returns");
}
