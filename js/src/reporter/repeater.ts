// Does one job when it is woken, now and then, and again after a failure. Times are in seconds.

import { jitter } from "../endpoint.js";
import { UnavailableError } from "../errors.js";
import { EXIT_WAIT, idleTimer } from "../transport.js";

const [FIRST_PAUSE, LONGEST_PAUSE] = [0.5, 900];
const LONGEST_TIMER = 2 ** 31 - 1; // milliseconds

export type Tell = (error: Error) => void;

/** Runs `job` once it is woken, and at least every `period` while that succeeds. */
export class Repeater {
  readonly #job: () => Promise<void>;
  readonly #period: number | undefined;
  readonly #tell: Tell;
  /** Each is called whenever the job ends. */
  readonly #waiting = new Set<() => void>();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #pause = FIRST_PAUSE;
  #wanted = false;
  #hurried = false;
  #busy = false;
  #failed = false;
  #stopped = false;

  constructor(job: () => Promise<void>, period: number | undefined, tell: Tell) {
    this.#job = job;
    this.#period = period;
    this.#tell = tell;
  }

  /** Only `hurry` cuts short the pause after a failure. */
  wake(hurry = false): void {
    if (this.#failed && !hurry) return;
    this.#wanted = true;
    this.#hurried ||= hurry;
    void this.#run();
  }

  /** Whether the job is done by this `performance.now()`. Without `retries`, a failure is final. */
  wait(deadline: number, retries: boolean): Promise<boolean> {
    return new Promise((resolve) => {
      const end = () => {
        clearTimeout(timer);
        this.#waiting.delete(check);
        resolve(!this.#busy && !this.#failed);
      };
      const check = () => {
        if (this.#stopped || !(this.#busy || (this.#failed && retries))) end();
      };
      const timer = setTimeout(end, Math.min(deadline - performance.now(), LONGEST_TIMER));
      this.#waiting.add(check);
      check();
    });
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    for (const check of this.#waiting) check();
  }

  async #run(): Promise<void> {
    if (this.#busy || this.#stopped) return;
    this.#busy = true;
    clearTimeout(this.#timer);
    // The job's requests do not keep Node running. This does, for a while.
    const hold = setTimeout(() => {}, 1000 * EXIT_WAIT);
    let pause: number | undefined;
    do {
      pause = await this.#once();
    } while ((this.#failed ? this.#hurried : this.#wanted) && !this.#stopped);
    clearTimeout(hold);
    this.#busy = false;
    if (pause && !this.#stopped) this.#timer = idleTimer(() => this.#run(), pause);
    for (const check of this.#waiting) check();
  }

  /** Returns how long to wait before the next time. */
  async #once(): Promise<number | undefined> {
    await undefined; // The caller of `wake` goes on first.
    this.#pause = this.#hurried || !this.#failed ? FIRST_PAUSE : 2 * this.#pause;
    this.#wanted = this.#hurried = false;
    try {
      await this.#job();
      this.#failed = false;
      return this.#period;
    } catch (error) {
      this.#failed = true;
      if (!this.#stopped) this.#tell(error as Error);
      const asked = error instanceof UnavailableError ? error.retryAfter : 0;
      return Math.min(asked, LONGEST_PAUSE) + jitter(Math.min(this.#pause, LONGEST_PAUSE));
    }
  }
}
