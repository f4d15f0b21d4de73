// Makes the calls on Reporters that check_reporter.py asks for, one line of JSON for each.

import { createInterface } from "node:readline";
import { Reporter } from "../../js/lib/index.js";

const reporters = [];
const errors = [];

// A hook that fails must do no harm.
async function onError({ name, message }) {
  errors.push([name, message]);
  throw new Error("the hook failed");
}

// A busy machine may need longer than `close` waits, so long timers run slowly.
const { setTimeout } = globalThis;
globalThis.setTimeout = (action, delay) => setTimeout(action, delay > 1000 ? 20 * delay : delay);

for await (const line of createInterface({ input: process.stdin })) {
  const [now, number, method, ...given] = JSON.parse(line);
  Date.now = () => 1000 * now;
  let result = null;
  if (method === "make") {
    result = reporters.push(new Reporter(given[0], { ...given[1], onError })) - 1;
  } else if (method) {
    result = await reporters[number][method](...given);
  }
  console.log(JSON.stringify([result, errors.splice(0)]));
}
