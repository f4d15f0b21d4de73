// What `#builtins` is in a bundle for browsers. Node may run that too, and must still heed a CA.

import type { Builtins } from "./node.js";

const get = globalThis.process?.getBuiltinModule;

export const builtins: Builtins | undefined = get && {
  fs: get("node:fs/promises"),
  http: get("node:http"),
  https: get("node:https"),
  os: get("node:os"),
  path: get("node:path"),
};
