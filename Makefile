# A thin front for the CMake presets. Each goal first installs the Debian packages that it lacks.
NEED := .ci/install-packages
ZLIB := /usr/x86_64-w64-mingw32/lib/zlib1.dll
# For each fuzz target.
SECONDS ?= 60
# More arguments for `cmake --preset`, and for the benchmarks.
CMAKE_ARGS ?=
BENCH_ARGS ?=

.PHONY: all demo test sanitize fuzz coverage bench survey lint package clean
.NOTPARALLEL:

all:
	@$(NEED) build
	cmake --preset release --log-level=WARNING -DUNSPOOL_TESTS=OFF $(CMAKE_ARGS)
	cmake --build --preset release

# This DLL has real faults, so status 1 is the right one.
demo: all
	@$(NEED) demo
	build/unspool check $(ZLIB) || test $$? = 1

test:
	@$(NEED) build test
	cmake --preset release --log-level=WARNING -DUNSPOOL_TESTS=ON $(CMAKE_ARGS)
	cmake --build --preset release
	ctest --preset release -j $$(nproc)

sanitize:
	@$(NEED) build test fuzz
	cmake --preset sanitize --log-level=WARNING $(CMAKE_ARGS)
	cmake --build --preset sanitize
	ctest --preset sanitize -j $$(nproc)

fuzz:
	@$(NEED) build fuzz
	cmake --preset fuzz --log-level=WARNING $(CMAKE_ARGS)
	cmake --build --preset fuzz
	fuzz/run-targets build-fuzz $(SECONDS)

coverage:
	@$(NEED) build fuzz
	cmake --preset coverage --log-level=WARNING $(CMAKE_ARGS)
	cmake --build --preset coverage
	fuzz/report-coverage build-coverage

build/tests/bench/unspool_bench: FORCE
	@$(NEED) build test bench
	tests/bench/get-binaries build/binaries
	cmake --preset release --log-level=WARNING -DUNSPOOL_TESTS=ON -DUNSPOOL_BENCHMARKS=ON $(CMAKE_ARGS)
	cmake --build --preset release --target unspool_bench unspool_survey
FORCE:

bench: build/tests/bench/unspool_bench
	@$(NEED) fuzz
	cmake --preset fuzz --log-level=WARNING $(CMAKE_ARGS)
	cmake --build --preset fuzz
	$< $(BENCH_ARGS)

survey: build/tests/bench/unspool_bench
	build/tests/bench/unspool_survey

lint:
	@$(NEED) build test lint
	.ci/lint

package:
	@$(NEED) build package
	test -f build/build.ninja || $(MAKE) all
	cmake --build --preset release --target package
	cli/cmake/make-archive build

clean:
	rm -rf build build-*/
