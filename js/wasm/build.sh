#!/bin/sh
# Compiles the core's sharding to js/build/core.wasm, with the C compiler in the package ziglang.
set -eu
cd "$(dirname "$0")/../.."
mkdir -p js/build

# zig puts the stack first in memory, so that an overflow traps. It must hold poplar_wipe_stack().
"${PYTHON:-python3}" -m ziglang cc -target wasm32-freestanding -msimd128 -mbulk-memory \
    -std=c11 -Os -fno-strict-aliasing -fvisibility=hidden -Icsrc -Ijs/wasm \
    -Wall -Wextra -Wconversion -Wno-sign-conversion -Wno-unused-function -Werror \
    -s -Wl,--no-entry -Wl,-z,stack-size=81920 -Wl,--export=__heap_base \
    js/wasm/exports.c csrc/backend/portable.c csrc/field.c csrc/report.c csrc/shard.c \
    csrc/tree.c csrc/util.c csrc/xof.c -o js/build/core.wasm
