// Makes a report in two steps: its shares once, and their seal again if a key has changed.

import * as hpke from "hpke";
import type { Blank } from "./blanks.js";
import { type Bytes, join, type Random, random, utf8 } from "./bytes.js";
import { loadCore, type Measurement, NONCE_SIZE, RAND_SIZE } from "./core.js";
import * as dap from "./dap.js";
import { PoplarError, ProtocolError } from "./errors.js";
import type { Task } from "./task.js";
import { measure, type Vote } from "./votes.js";

/** DAP's one mandatory suite: X25519, HKDF-SHA256 and AES-128-GCM. */
const SUITE = "002000010001";
const [CLIENT, LEADER, HELPER] = [1, 2, 3];

export type Keys = readonly [leader: dap.HpkeConfig, helper: dap.HpkeConfig];

/** A report before it is sealed. Its two input shares together give away its string. */
export interface Shares {
  id: Bytes;
  /** In units of the task's time precision. */
  time: number;
  publicShare: Bytes;
  inputShares: readonly [leader: Bytes, helper: Bytes];
}

/** `now` is in seconds since 1970. */
export async function shard(
  task: Task,
  vote: Vote | Blank | Measurement,
  now: number,
  source: Random = random,
): Promise<Shares> {
  const core = await loadCore();
  const id = source(NONCE_SIZE);
  const measured = typeof vote === "object" && "index" in vote;
  const measurement = measured ? vote : measure(task.query, vote, source);
  const rand = source(RAND_SIZE);
  const ctx = join(utf8(dap.VERSION), task.id);
  const [publicShare, ...inputShares] = core.shard(task.query.scheme, ctx, measurement, id, rand);
  for (const secret of [rand, measurement.index, measurement.payload]) secret.fill(0);
  return { id, time: Math.floor(now / task.timePrecision), publicShare, inputShares };
}

/** An encoded DAP Report. */
export async function seal(task: Task, shares: Shares, keys: Keys): Promise<Bytes> {
  const head = dap.encodeHead(shares.id, shares.time, shares.publicShare);
  const aad = join(task.id, task.configuration, head);
  const ciphertexts = await Promise.all([
    encrypt(keys[0], LEADER, aad, shares.inputShares[0]),
    encrypt(keys[1], HELPER, aad, shares.inputShares[1]),
  ]);
  return join(head, ...ciphertexts);
}

/** The first configuration with the suite that we support. */
export function chooseKey(configs: dap.HpkeConfig[]): dap.HpkeConfig {
  const key = configs.find((config) => config.suite === SUITE);
  if (key) return key;
  throw new ProtocolError("no HPKE configuration offers X25519, HKDF-SHA256 and AES-128-GCM");
}

async function encrypt(
  key: dap.HpkeConfig,
  role: number,
  aad: Bytes,
  share: Bytes,
): Promise<Bytes> {
  if (!crypto.subtle) throw new PoplarError("WebCrypto is missing: serve the page over HTTPS");
  const suite = new hpke.CipherSuite(
    hpke.KEM_DHKEM_X25519_HKDF_SHA256,
    hpke.KDF_HKDF_SHA256,
    hpke.AEAD_AES_128_GCM,
  );
  const info = join(utf8(`${dap.VERSION} input share`), [CLIENT, role]);
  const plaintext = dap.encodePlaintext(share);
  try {
    const publicKey = await suite.DeserializePublicKey(key.publicKey);
    const sealed = await suite.Seal(publicKey, plaintext, { aad, info });
    return dap.encodeCiphertext(key.id, sealed.encapsulatedSecret, sealed.ciphertext);
  } catch (cause) {
    if (cause instanceof hpke.NotSupportedError) {
      throw new PoplarError("this browser is too old: its WebCrypto lacks X25519", { cause });
    }
    throw new ProtocolError("an aggregator's HPKE public key is not valid", { cause });
  } finally {
    plaintext.fill(0);
  }
}
