#!/bin/bash
# Builds the fuzz targets for OSS-Fuzz and ClusterFuzzLite, which set the variables used here.
set -euo pipefail
source_dir=$SRC/unspool
build_dir=$WORK/unspool

# Only $OUT reaches the runner. Unicorn is linked in; Zydis is packaged as a shared library only, so it goes
# beside the targets. An RPATH, unlike a RUNPATH, also serves for the libraries that Zydis needs.
# shellcheck disable=SC2016
cmake -S "$source_dir" -B "$build_dir" -G Ninja -DCMAKE_BUILD_TYPE=None \
  -DUNSPOOL_CLI=OFF -DUNSPOOL_TESTS=OFF -DUNSPOOL_STATIC_UNICORN=ON \
  -DUNSPOOL_FUZZ_ENGINE="$LIB_FUZZING_ENGINE" \
  -DCMAKE_EXE_LINKER_FLAGS=-Wl,--disable-new-dtags -DCMAKE_BUILD_RPATH='$ORIGIN/lib'
cmake --build "$build_dir" --parallel "$(nproc)"

ASAN_OPTIONS=detect_leaks=0 "$source_dir/fuzz/seeds/make-seeds" "$build_dir/fuzz/unspool_make_seeds" "$WORK/seeds"

mkdir -p "$OUT/lib"
ldd "$build_dir/fuzz/unspool_fuzz_raw" | awk '/libZy/ { print $3 }' | xargs cp -L -t "$OUT/lib"
for target in generated mutated raw files dispatch paths; do
  name=unspool_fuzz_$target
  cp "$build_dir/fuzz/$name" "$source_dir/fuzz/oss-fuzz/$name".* "$OUT/"
  rm -f "$OUT/${name}_seed_corpus.zip"
  zip -qj "$OUT/${name}_seed_corpus.zip" "$WORK/seeds/$target"/*
done
