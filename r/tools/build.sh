#!/bin/sh
# Builds the Rust half as build/libdriftfield_r.a. Makevars runs it in src.
#
# In a clone, `library` links to the library's own files, and `R CMD build` puts copies in their place.
# Either way they are laid out here as the clone's workspace is, so that its lock file holds.
set -eu
mkdir -p build
if [ -n "${DRIFTFIELD_LIBRARY:-}" ]; then
    ln -sf "$DRIFTFIELD_LIBRARY" build/libdriftfield_r.a
    exit
fi

PATH=$PATH:$HOME/.cargo/bin
if ! command -v cargo >/dev/null; then
    echo "driftfield needs Rust 1.89 or later, and cargo is not on the PATH: install it with rustup" >&2
    exit 1
fi
workspace=build/workspace
rm -rf $workspace
mkdir -p $workspace/r/src
cp -pRL library/src library/Cargo.lock $workspace
cp -pR rust $workspace/r/src
sed 's|^members = .*|members = ["r/src/rust"]|' library/manifest.toml >$workspace/Cargo.toml

target=${CARGO_TARGET_DIR:-$PWD/build/target}
cargo build --release --manifest-path $workspace/r/src/rust/Cargo.toml --target-dir "$target"
ln -sf "$target/release/libdriftfield_r.a" build/libdriftfield_r.a
