import assert from "node:assert/strict";
import { test } from "node:test";
import { crc32 } from "node:zlib";
import {
  Client,
  InputError,
  ProtocolError,
  RefusedError,
  Reporter,
  TooLongError,
  UnavailableError,
} from "../lib/index.js";
import { answer, keyList, refuse, serve, TASK } from "./servers.js";

const [REPLAYED, EXPIRED, OUTDATED] = [2, 7, 11];
const hangUp = (response) => response.destroy();
const staySilent = () => {};

function isError(kind, message) {
  return (error) => {
    assert.equal(error.constructor, kind);
    assert.match(error.message, message);
    return true;
  };
}

test("each key comes from its owner, once, and the token goes with uploads alone", async (t) => {
  const seen = await serve(t);
  const client = new Client(TASK, { token: "\ufeffsesame\n" });
  await client.submit("a");
  await client.submit("a");
  assert.deepEqual(
    [...seen.leader, ...seen.helper].map(({ url, headers }) => [url, headers.authorization]),
    [
      ["/leader.example/hpke_config", undefined],
      ["/helper.example/dap/hpke_config", undefined],
    ],
  );
  const [{ headers, body }, second] = seen.upload;
  assert.equal(headers.authorization, "Bearer sesame");
  assert.equal(Number.parseInt(headers["poplar-crc32"], 16), crc32(body));
  assert.notDeepEqual(body.subarray(0, 16), second.body.subarray(0, 16));
});

test("bad input is refused before any request, and is not quoted", async (t) => {
  const seen = await serve(t);
  const client = new Client(TASK);
  await assert.rejects(client.submit("secret".repeat(6)), isError(TooLongError, /^\D+36\D+31$/));
  await assert.rejects(client.submit("\u{1f333}a\ud800"), isError(InputError, /^character 3 is/));
  await assert.rejects(client.submit(), isError(InputError, /expected a string/));
  await assert.rejects(client.submit("a", { by: { a: 1 } }), isError(InputError, /it has none/));
  for (const junk of ["text", new Uint8Array(9)]) {
    await assert.rejects(client.upload(junk), isError(InputError, /the bytes that report/));
  }
  assert.throws(() => new Client(TASK, { timeout: -1 }), InputError);
  assert.throws(() => new Client(TASK, { token: "a\nb" }), isError(InputError, /bearer token$/));
  assert.deepEqual(seen, { leader: [], helper: [], upload: [] });
});

test("an option that is misspelt or out of place is not passed over", async () => {
  const refusal = isError(InputError, /^the options must be an object with no more than/);
  assert.throws(() => new Client(TASK, "token"), refusal);
  assert.throws(() => new Reporter(TASK, "folder"), refusal);
  assert.throws(() => new Reporter(TASK, { concent: false }), refusal);
  await assert.rejects(new Client(TASK).submit("a", { country: "DE" }), refusal);
});

const PASSING = {
  "a hang-up": hangUp,
  "a proxy's error page": answer(502, "<html>"),
  "too many requests": answer(429),
  "a portal's page": answer(200, "<html>"),
  "a damaged answer": answer(200, "", { "Poplar-CRC32": "12345678" }),
  "an answer about another report": answer(200, Buffer.from([...Array(16).fill(0), EXPIRED])),
  "an answer without end": (response) => response.write(Buffer.alloc(1 << 17)),
};
for (const [name, failure] of Object.entries(PASSING)) {
  test(`after ${name} the same bytes are sent again`, async (t) => {
    const seen = await serve(t, { leader: [failure], upload: [failure] });
    await new Client(TASK).submit("a");
    assert.equal(seen.leader.length, 2);
    assert.equal(seen.upload.length, 2);
    assert.deepEqual(seen.upload[0].body, seen.upload[1].body);
  });
}

test("Retry-After is obeyed, unless it is past the timeout", async (t) => {
  const later = (seconds) => answer(503, "", { "Retry-After": seconds });
  const seen = await serve(t, { upload: [later(1), later(3600)] });
  await assert.rejects(new Client(TASK).submit("a"), {
    name: "UnavailableError",
    retryAfter: 3600,
  });
  assert.ok(seen.upload[1].at - seen.upload[0].at >= 1000);
});

test("a timeout of 0 allows one attempt", async (t) => {
  const seen = await serve(t, { leader: [hangUp] });
  const client = new Client(TASK, { timeout: 0 });
  await assert.rejects(client.submit("a"), isError(UnavailableError, /cannot reach the leader/));
  assert.equal(seen.leader.length, 1);
});

test("silence ends at the timeout, before an answer or within one", async (t) => {
  await serve(t, { leader: [staySilent, (response) => response.write("\0")] });
  const client = new Client(TASK, { timeout: 0.1 });
  await assert.rejects(client.submit("a"), isError(UnavailableError, /did not answer in time/));
  await assert.rejects(client.submit("a"), isError(UnavailableError, /did not answer in time/));
});

for (const [when, reply] of [
  ["a request", staySilent],
  ["the wait for the next attempt", answer(503, "", { "Retry-After": 1e8 })],
]) {
  test(`a signal ends ${when}`, async (t) => {
    const stop = new AbortController();
    const replyAndStop = (response) => {
      reply(response);
      setTimeout(() => stop.abort(new RangeError("enough")), 100);
    };
    const seen = await serve(t, { upload: [replyAndStop] });
    const client = new Client(TASK, { timeout: Number.POSITIVE_INFINITY });
    await assert.rejects(client.submit("a", { signal: stop.signal }), RangeError);
    assert.equal(seen.upload.length, 1);
  });
}

test("a refusal and a redirect are final", async (t) => {
  const upload = [
    answer(401, JSON.stringify({ detail: "no\x1b[0m\ntoken" })),
    refuse(EXPIRED),
    answer(413),
    answer(307, "", { Location: "/leader.example/elsewhere" }),
  ];
  const seen = await serve(t, { upload });
  const client = new Client(TASK);
  await assert.rejects(client.submit("a"), { status: 401, reason: null, message: /no .0m token$/ });
  await assert.rejects(client.submit("a"), { name: "RefusedError", reason: "task_expired" });
  await assert.rejects(client.submit("a"), isError(RefusedError, /any proxy on the way must/));
  await assert.rejects(client.submit("a"), isError(ProtocolError, /redirects/));
  assert.equal(seen.upload.length, 4);
});

test("a replay means that the report has arrived", async (t) => {
  const seen = await serve(t, { upload: [hangUp, refuse(REPLAYED)] });
  await new Client(TASK).submit("a");
  assert.equal(seen.upload.length, 2);
});

test("under new keys a report is sealed again, once, with its ID and its shares", async (t) => {
  const [leader, helper] = [1, 2].map((id) => [id, id + 10].map((n) => answer(200, keyList(n))));
  const seen = await serve(t, { leader, helper, upload: [refuse(OUTDATED), refuse(OUTDATED)] });
  await assert.rejects(new Client(TASK).submit("a"), isError(RefusedError, /outdated_config/));
  const [first, second] = seen.upload.map(({ body }) => body);
  const ciphertexts = 30 + first.readUInt32BE(26);
  assert.deepEqual(second.subarray(0, ciphertexts), first.subarray(0, ciphertexts));
  const keyIds = (body) => [body[ciphertexts], body[(ciphertexts + body.length) / 2]];
  assert.deepEqual([...keyIds(first), ...keyIds(second)], [1, 2, 11, 12]);
});

test("the helper's key is renewed after a minute, and serves on while it is away", async (t) => {
  const seen = await serve(t, { helper: [answer(200, keyList(2)), answer(503)] });
  const client = new Client(TASK);
  await client.submit("a");
  const later = Date.now() + 61_000;
  t.mock.method(Date, "now", () => later);
  await client.submit("a");
  assert.deepEqual([seen.leader.length, seen.helper.length, seen.upload.length], [1, 2, 2]);
});

test("the leader's key is renewed after a day", async (t) => {
  const seen = await serve(t, {});
  const client = new Client(TASK);
  await client.submit("a");
  const later = Date.now() + 86_500_000;
  t.mock.method(Date, "now", () => later);
  await client.submit("a");
  assert.deepEqual([seen.leader.length, seen.upload.length], [2, 2]);
});

test("a key of small order is refused", async (t) => {
  const seen = await serve(t, { helper: [answer(200, keyList(2).fill(0, 11))] });
  await assert.rejects(new Client(TASK).submit("a"), isError(ProtocolError, /key is not valid/));
  assert.equal(seen.upload.length, 0);
});

test("reports can be kept, and go up in requests that any proxy allows", async (t) => {
  const seen = await serve(t, { upload: [answer(200), refuse(EXPIRED)] });
  const client = new Client(TASK);
  const reports = Buffer.concat(await Promise.all([..."abcdefg"].map((v) => client.report(v))));
  await assert.rejects(client.upload(reports), isError(RefusedError, /1 of 7 reports/));
  assert.ok(seen.upload.every(({ body }) => body.length <= 64 << 10));
  assert.deepEqual(Buffer.concat(seen.upload.map(({ body }) => body)), reports);
});
