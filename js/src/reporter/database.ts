// A browser's store: a record in IndexedDB, whose transactions keep tabs and workers apart.

import { type Bytes, join } from "../bytes.js";
import { PoplarError } from "../errors.js";
import type { Store } from "./state.js";

const [DATABASE, TABLE] = ["poplar", "queues"];

type Entry = [revision: number, data: Bytes];

export function databaseStore(name: string): Store {
  /** Returns the entry as it was. `next` replaces it, if it is the very next revision. */
  async function exchange(next?: Entry): Promise<Entry> {
    let entry: Entry = [0, join()];
    let database: IDBDatabase | undefined;
    try {
      // A connection that stayed open would break when the person clears the site's data.
      database = await open();
      const mode = next ? "readwrite" : "readonly";
      const transaction = database.transaction(TABLE, mode, { durability: "strict" });
      const table = transaction.objectStore(TABLE);
      const reading = table.get(name);
      reading.onsuccess = () => {
        entry = reading.result ?? entry;
        if (next?.[0] === entry[0] + 1) table.put(next, name);
      };
      await new Promise((resolve, reject) => {
        transaction.oncomplete = resolve;
        transaction.onabort = () => reject(transaction.error);
      });
      return entry;
    } catch (cause) {
      throw new PoplarError(`cannot keep the queue in IndexedDB: ${cause}`, { cause });
    } finally {
      database?.close();
    }
  }

  return {
    read: () => exchange(),
    replace: async (revision, data) => (await exchange([revision + 1, data]))[0] === revision,
  };
}

function open(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open(DATABASE, 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore(TABLE);
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });
}
