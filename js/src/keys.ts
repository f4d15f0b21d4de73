// An aggregator's public key, as fresh as a client can cheaply keep it. Times are in seconds.

import type { Bytes } from "./bytes.js";
import { decodeConfigs, type HpkeConfig } from "./dap.js";
import type { Endpoint, Patience } from "./endpoint.js";
import { UnavailableError } from "./errors.js";
import { chooseKey } from "./reports.js";

/** The longest that a report waits for a key that it could do without. */
const RENEWAL = 2;

export const KEY_CALL = {
  path: "hpke_config",
  parse: (body: Bytes) => chooseKey(decodeConfigs(body)),
};

/** The wall clock, since the monotonic one stands still while a machine sleeps. */
const now = () => Date.now() / 1000;

/** Fetches a key from its owner: a leader that named the helper's could read both shares. */
export class KeyCache {
  readonly #owner: Endpoint;
  #key: HpkeConfig | undefined;
  #fetched = 0;
  #failed = 0;
  #rest = 0;

  constructor(owner: Endpoint) {
    this.#owner = owner;
  }

  /** The key, renewed if it is `lifetime` old. While its owner is away, the last one. */
  async get(lifetime: number, patience: Patience): Promise<HpkeConfig> {
    const [key, start] = [this.#key, now()];
    if (!key) return this.fetch(patience);
    if (Math.abs(start - this.#fetched) < lifetime) return key;
    if (Math.abs(start - this.#failed) < this.#rest) return key;
    try {
      return this.#keep(await this.#owner.attempt(KEY_CALL, RENEWAL, patience.signal));
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error;
      // A server that was away may come back with a new key, so ask again soon. But a silent one
      // must take no more than a tenth of the client's time.
      this.#failed = now();
      this.#rest = 9 * (this.#failed - start);
      return key;
    }
  }

  /** The key that its owner has now. */
  async fetch(patience: Patience): Promise<HpkeConfig> {
    return this.#keep(await this.#owner.request(KEY_CALL, patience));
  }

  /** Has the next `get` renew the key. */
  expire(): void {
    this.#fetched = this.#rest = 0;
  }

  #keep(key: HpkeConfig): HpkeConfig {
    this.#key = key;
    this.#fetched = now();
    return key;
  }
}
