// The C core, compiled to WebAssembly. wasm/exports.c is the other side.

import { type Bytes, fromBase64 } from "./bytes.js";
import { InputError, PoplarError } from "./errors.js";
import { WASM } from "./wasm.js";

/** The kinds of report, numbered as in poplar.h. */
export const POPLAR1 = 0;
export const HISTOGRAM = 1;
export const PAYLOAD = 2;

export const NONCE_SIZE = 16;
export const RAND_SIZE = 128;
const PAGE = 65536;

export interface Scheme {
  kind: typeof POPLAR1 | typeof HISTOGRAM | typeof PAYLOAD;
  bits: number;
  payloadSize: number;
}

/** What a report votes for. The payload is empty unless the scheme has one. */
export interface Measurement {
  index: Bytes;
  payload: Bytes;
}

export type Sharded = [publicShare: Bytes, leaderShare: Bytes, helperShare: Bytes];

interface Exports {
  memory: WebAssembly.Memory;
  __heap_base: WebAssembly.Global;
  choose(kind: number, bits: number, payloadSize: number): number;
  public_share_size(): number;
  input_share_size(): number;
  scratch_size(): number;
  shard(ctxSize: number, ...addresses: number[]): void;
}

export class Core {
  readonly #exports: Exports;

  constructor(instance: WebAssembly.Instance) {
    this.#exports = instance.exports as unknown as Exports;
  }

  /** Makes one report's shares, and leaves nothing of them in the core's memory. */
  shard(scheme: Scheme, ctx: Bytes, measurement: Measurement, nonce: Bytes, rand: Bytes): Sharded {
    const core = this.#exports;
    const { index, payload } = measurement;
    const fits =
      index.length === Math.ceil(scheme.bits / 8) &&
      payload.length === scheme.payloadSize &&
      nonce.length === NONCE_SIZE &&
      rand.length === RAND_SIZE;
    if (!fits || !core.choose(scheme.kind, scheme.bits, scheme.payloadSize)) {
      throw new InputError("the core cannot make a report of these sizes");
    }
    const inputs = [ctx, index, payload, nonce, rand];
    const outputSizes = [
      core.public_share_size(),
      core.input_share_size(),
      core.input_share_size(),
    ];
    const buffers = this.#allot([
      ...inputs.map((input) => input.length),
      ...outputSizes,
      core.scratch_size(),
    ]);
    try {
      for (const [at, input] of inputs.entries()) buffers[at]?.set(input);
      core.shard(ctx.length, ...buffers.map((buffer) => buffer.byteOffset));
      return buffers.slice(inputs.length, -1).map((share) => share.slice()) as Sharded;
    } finally {
      // The core wipes its own stack.
      for (const buffer of buffers) buffer.fill(0);
    }
  }

  /** Buffers of these sizes in the core's memory, each aligned to 8 bytes. */
  #allot(sizes: number[]): Bytes[] {
    const { memory, __heap_base } = this.#exports;
    let end: number = __heap_base.value;
    const places = sizes.map((size) => {
      const start = 8 * Math.ceil(end / 8);
      end = start + size;
      return [start, size];
    });
    // These sums are in doubles, so they cannot wrap, and `grow` throws past 4 GiB.
    memory.grow(Math.max(0, Math.ceil((end - memory.buffer.byteLength) / PAGE)));
    return places.map(([start, size]) => new Uint8Array(memory.buffer, start, size));
  }
}

let loading: Promise<Core> | undefined;

/** The one core that all clients share, compiled when it is first needed. */
export function loadCore(): Promise<Core> {
  loading ??= compile();
  return loading;
}

async function compile(): Promise<Core> {
  try {
    return new Core((await WebAssembly.instantiate(fromBase64(WASM))).instance);
  } catch (cause) {
    throw new PoplarError(
      "cannot start WebAssembly: a Content-Security-Policy needs 'wasm-unsafe-eval' in script-src",
      { cause },
    );
  }
}
