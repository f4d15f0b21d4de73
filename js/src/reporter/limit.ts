// Holds a person to the task's number of reports in each window.

import type { Task } from "../task.js";
import type { Counts, State } from "./state.js";

/** Windows. They are forgotten by their order of use, which no clock can hasten. */
const REMEMBERED = 64;

/**
 * A report must fit both the window of its stamp, and the window by the device's own clock.
 *
 * The first count is what the noise covers. The second is beyond the reach of servers that lie
 * about the time. A task without windows has one window that never ends.
 */
export class Limit {
  readonly most: number;
  readonly #every: number;

  constructor({ windows, query, perClient }: Task) {
    this.#every = windows?.every ?? Infinity;
    this.most = windows || query.noisy ? perClient : Infinity;
  }

  window(time: number): number {
    return Math.floor(time / this.#every);
  }

  /** The reports that can still be made for this time. Without `skew`, at most so many. */
  left(state: State, time: number, skew?: number): number {
    const stamped = skew === undefined ? 0 : count(state.stamped, this.window(time + skew));
    return this.most - Math.max(count(state.own, this.window(time)), stamped);
  }

  spend(state: State, time: number, skew: number, reports = 1): void {
    if (this.most === Infinity) return;
    state.own = add(state.own, this.window(time), reports);
    state.stamped = add(state.stamped, this.window(time + skew), reports);
  }
}

function count(counts: Counts, window: number): number {
  return new Map(counts).get(window) ?? 0;
}

function add(counts: Counts, window: number, reports: number): Counts {
  const kept = counts.filter(([other]) => other !== window).slice(1 - REMEMBERED);
  return [...kept, [window, count(counts, window) + reports]];
}
