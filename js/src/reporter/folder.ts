// Node's store, which poplar/client/reporter/folder.py explains: the file `state.N` with the
// highest N. A writer links its draft as the next N, and only one link to a name can succeed.

import type { Builtins } from "../builtins/node.js";
import { type Bytes, join, random, toHex } from "../bytes.js";
import { PoplarError } from "../errors.js";
import type { Store } from "./state.js";

const DRAFT = "draft.";
const REVISION = /^state\.([1-9]\d{0,14})$/;

export function folderStore(node: Builtins, given: string | undefined, name: string): Store {
  const [{ fs }, { homedir }, { resolve }] = [node, node.os, node.path];
  const usual = () => `${process.env.XDG_STATE_HOME || `${homedir()}/.local/state`}/poplar`;
  const folder = resolve(given?.replace(/^~(?=\/|$)/, homedir) ?? usual());
  const path = resolve(folder, name);
  const file = (revision: number) => `${path}/state.${revision}`;

  async function revisions(): Promise<number[]> {
    const names = await fs.readdir(path).catch((error) => unless(error, "ENOENT") ?? []);
    return names.map((each) => Number(REVISION.exec(each)?.[1] ?? 0));
  }

  async function newest(): Promise<number> {
    return Math.max(0, ...(await revisions()));
  }

  async function read(): Promise<[number, Bytes]> {
    for (let revision = await newest(); revision; revision = await newest()) {
      try {
        return [revision, join(await fs.readFile(file(revision)))];
      } catch (error) {
        if (revision === (await newest())) throw error;
      }
    }
    return [0, join()];
  }

  async function replace(revision: number, data: Bytes): Promise<boolean> {
    await fs.mkdir(path, { recursive: true, mode: 0o700 });
    const draft = `${path}/${DRAFT}${toHex(random(16))}`;
    try {
      await fs.writeFile(draft, data, { flag: "wx", mode: 0o600 });
      await sync(draft, "r+");
      if ((await newest()) !== revision) return false;
      await fs.link(draft, file(revision + 1));
    } catch (error) {
      return unless(error, "EEXIST", "ENOENT") ?? false;
    } finally {
      await fs.unlink(draft).catch(() => {});
    }
    // Others can see it now. To report a failure would have the change made twice.
    await sync(path, "r").catch(() => {});
    await tidy(revision + 1).catch(() => {});
    return true;
  }

  async function sync(target: string, mode: string): Promise<void> {
    const handle = await fs.open(target, mode);
    await handle.sync().finally(() => handle.close());
  }

  /** The drafts go first, or a slow writer could link its own to a name that is free again. */
  async function tidy(kept: number): Promise<void> {
    for (const each of await fs.readdir(path)) {
      if (each.startsWith(DRAFT)) await fs.rm(`${path}/${each}`, { force: true });
    }
    for (const revision of await revisions()) {
      if (revision < kept) await fs.rm(file(revision), { force: true });
    }
  }

  const naming = (action: string) => (cause: NodeJS.ErrnoException) => {
    throw new PoplarError(`cannot ${action} the queue in ${folder}: ${cause.code}`, { cause });
  };
  return {
    read: () => read().catch(naming("read")),
    replace: (revision, data) => replace(revision, data).catch(naming("write")),
  };
}

/** Throws the error again, unless it has one of these codes. */
function unless(error: unknown, ...codes: unknown[]): undefined {
  if (!codes.includes((error as NodeJS.ErrnoException).code)) throw error;
}
