// Writes lib/: a module for each source file, the core as a module, and all of it in one file.

import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "esbuild";

rmSync("lib", { recursive: true, force: true });
execFileSync("node_modules/.bin/tsc", { stdio: "inherit" });
const core = readFileSync("build/core.wasm").toString("base64");
writeFileSync("lib/wasm.js", `export const WASM = "${core}";\n`);

await build({
  entryPoints: ["lib/index.js"],
  outfile: "lib/poplar.min.js",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  legalComments: "none",
  banner: { js: "/*! For the libraries in this file, see poplar.min.js.LICENSE.txt */" },
});

const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));
const licences = Object.keys(dependencies).map((name) => {
  const folder = `node_modules/${name}`;
  const file = readdirSync(folder).find((entry) => entry.startsWith("LICENSE"));
  return `${name}\n\n${readFileSync(`${folder}/${file}`, "utf8")}`;
});
writeFileSync("lib/poplar.min.js.LICENSE.txt", licences.join("\n\n"));
