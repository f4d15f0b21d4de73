import assert from "node:assert/strict";
import { test } from "node:test";
import { random } from "../lib/bytes.js";
import { Core, HISTOGRAM, PAYLOAD, POPLAR1 } from "../lib/core.js";
import { WASM } from "../lib/wasm.js";

const MODULE = new WebAssembly.Module(Buffer.from(WASM, "base64"));
const SCHEMES = [
  { kind: POPLAR1, bits: 256, payloadSize: 0 },
  { kind: HISTOGRAM, bits: 256, payloadSize: 0 },
  { kind: PAYLOAD, bits: 384, payloadSize: 60_000 },
];

function memoryAfterAReport(scheme) {
  const instance = new WebAssembly.Instance(MODULE);
  const measurement = { index: random(scheme.bits / 8), payload: random(scheme.payloadSize) };
  new Core(instance).shard(scheme, random(38), measurement, random(16), random(128));
  return Buffer.from(instance.exports.memory.buffer);
}

for (const scheme of SCHEMES) {
  test(`nothing in the core's memory depends on its last report, of kind ${scheme.kind}`, () => {
    assert.equal(Buffer.compare(memoryAfterAReport(scheme), memoryAfterAReport(scheme)), 0);
  });
}

test("the core imports nothing, and its stack lies below its data", () => {
  assert.deepEqual(WebAssembly.Module.imports(MODULE), []);
  const memory = new Uint8Array(new WebAssembly.Instance(MODULE).exports.memory.buffer);
  assert.ok(memory.findIndex((byte) => byte) > 65536);
});

test("the core refuses a scheme whose sizes could pass 32 bits", () => {
  const core = new WebAssembly.Instance(MODULE).exports;
  assert.equal(core.choose(PAYLOAD, 65536, 2 ** 30), 1);
  assert.equal(core.public_share_size(), 2 ** 30 + 16384 + 16 * 65536 + 16 * 65535 + 64);
  for (const refused of [
    [PAYLOAD, 384, 2 ** 30 + 1],
    [PAYLOAD, 384, -1],
    [POPLAR1, 65537, 0],
    [POPLAR1, 0, 0],
    [POPLAR1, 8, 1],
    [3, 8, 0],
    [-1, 8, 0],
  ]) {
    assert.equal(core.choose(...refused), 0, String(refused));
  }
});

test("a buffer of the wrong size never reaches the core", () => {
  const core = new Core(new WebAssembly.Instance(MODULE));
  const shard = (index, payload, nonce, rand) => {
    const measurement = { index: random(index), payload: random(payload) };
    return core.shard(SCHEMES[0], random(38), measurement, random(nonce), random(rand));
  };
  const sizes = [32, 0, 16, 128];
  assert.equal(shard(...sizes).length, 3);
  for (const [at, size] of sizes.entries()) {
    assert.throws(() => shard(...sizes.with(at, size + 1)), { name: "InputError" });
  }
});
