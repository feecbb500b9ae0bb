# A submission to OSS-Fuzz must add homepage, main_repo and primary_contact.
language: c++
base_os_version: ubuntu-24-04
# MemorySanitizer needs every dependency instrumented, and Unicorn and Zydis come from packages.
sanitizers:
  - address
  - undefined
# Centipede's limit on address space leaves too little for Unicorn.
fuzzing_engines:
  - libfuzzer
  - afl
  - honggfuzz
architectures:
  - x86_64
