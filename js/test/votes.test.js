import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { Blank } from "../lib/blanks.js";
import { readTask } from "../lib/task.js";
import { vote } from "../lib/votes.js";
import { TASK } from "./servers.js";

test("a weight of w votes with probability w / max_weight, and otherwise is a blank", (t) => {
  let draws = 0;
  t.mock.method(crypto, "getRandomValues", (bytes) => {
    bytes.set(createHash("sha256").update(`${draws++}`).digest().subarray(0, bytes.length));
    return bytes;
  });
  const query = { ...readTask(TASK).query, maxWeight: 600 };
  for (const weight of [0, 30, 300.5, 570, 600]) {
    const cast = Array.from({ length: 2000 }, () => vote(query, "a", { weight }));
    const [votes, chance] = [cast.filter((each) => each !== Blank.NOTHING).length, weight / 600];
    assert.ok(Math.abs(votes - 2000 * chance) <= 4 * Math.sqrt(2000 * chance * (1 - chance)));
  }
});
