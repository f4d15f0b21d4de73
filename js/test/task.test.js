import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { readTask } from "../lib/task.js";
import { TASK } from "./servers.js";

function released(name) {
  return readFileSync(new URL(`../../tests/task/samples/1/${name}`, import.meta.url), "utf8");
}

test("a released task is read, however an editor saved it", () => {
  const text = released("task.toml");
  for (const saved of [text, `\ufeff${text.replaceAll("\n", "\r\n")}`]) {
    assert.equal(readTask(saved).name, "V4DjIMPOdmqL5UzoOjDTrMEM3IU-yB5s_vY7rN05o_8");
  }
});

const CHANGES = [
  ["helper.example", "other.example", /do not match its ID/],
  ["helper.example/dap", "LEADER.example/", /must have different URLs/],
  ["helper.example", "user:password@helper.example", /^[^@]*URL must look like[^@]*$/],
  ["min_batch = 100", "min_batch = 1", /do not match its ID/],
  ['threshold = "2"', 'threshold = "1"', /do not match its ID/],
  ["[query]", "per_client = 9\n[query]", /do not match its ID/],
  ["format = 1", "format = 2\nnovel = 1", /it has format 2/],
  ["[query]", "novel = 1\n[query]", /`novel` is not a setting/],
  ["[query]", "[query]\nconstructor = 1", /`constructor` is not a setting/],
  ["[query]", '[query]\nlong_strings = "toString"', /`long_strings` has a value/],
  ["[query]", '[query]\nby = ["country"]', /`by` has a field/],
  ['"text"', '"morse"', /`encoding` has a value/],
  ['"count"', '"drop"', /`blanks` has a value/],
  ['"skip"', '"trim"', /`padding` has a value/],
  ['"heavy-hitters"', '"sum"', /`kind` has a value/],
  ["max_bytes = 31", "max_bytes = 31.0", /`max_bytes` has the wrong type/],
  ["max_bytes = 31", "max_bytes = 4294967327", /`max_bytes` must be from 0/],
  ["max_bytes = 31", "max_bytes = 8191", /at most 65535 bits/],
  ["max_bytes = 31", "", /`max_bytes` is missing/],
  ['commitment = "', 'commitment = "A', /`commitment` is not 32 bytes/],
  [TASK, "task.toml", /give the text of task.toml/],
];
for (const [from, to, message] of CHANGES) {
  test(`a task with ${JSON.stringify(to)} is refused: ${message.source}`, () => {
    assert.ok(TASK.includes(from));
    assert.throws(() => readTask(TASK.replace(from, to)), { name: "InputError", message });
  });
}

test("a secret file is refused, and no error quotes it", () => {
  for (const name of ["leader.toml", "helper.toml", "collector.toml", "upload-token"]) {
    const text = released(name);
    const secrets = text.match(/[\w-]{43}/g);
    for (const given of [text, text.replaceAll('_token = "', "_token = ")]) {
      assert.throws(
        () => readTask(given),
        ({ name, message, cause }) =>
          name === "InputError" && !cause && !secrets.some((secret) => message.includes(secret)),
      );
    }
  }
  assert.throws(() => readTask(released("leader.toml")), /this is a secret file/);
});
