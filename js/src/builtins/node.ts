// What `#builtins` is in Node. See `imports` in package.json: a bundler for browsers takes other.ts.

import fs from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import os from "node:os";
import path from "node:path";

const modules = { fs, http, https, os, path };

export type Builtins = typeof modules;
export const builtins: Builtins | undefined = modules;
