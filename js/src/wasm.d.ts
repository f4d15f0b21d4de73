/** The core in Base 64. scripts/build.js writes this module, so that no bundler needs a loader. */
export declare const WASM: string;
