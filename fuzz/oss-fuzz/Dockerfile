# The context is the root of a checkout. In the oss-fuzz repository, a `git clone` takes the place of COPY.
FROM gcr.io/oss-fuzz-base/base-builder:ubuntu-24-04
RUN apt-get update && apt-get install -y --no-install-recommends \
    binutils-mingw-w64-x86-64 libexpected-dev libfmt-dev libunicorn-dev libzydis-dev ninja-build pkg-config zip
COPY . $SRC/unspool
WORKDIR $SRC/unspool
RUN cp fuzz/oss-fuzz/build.sh $SRC/build.sh
