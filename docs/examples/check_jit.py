"""Checks a JIT's code from Python, and any files that are named as arguments."""

import ctypes
import json
import os
import struct
import sys
from typing import Any

Report = dict[str, Any]
Row = tuple[int, int, int]

# Not c_char_p, which would copy the text and lose the pointer that has to be released.
ReportPointer = ctypes.POINTER(ctypes.c_void_p)

library = ctypes.CDLL("libunspool.so.1")
library.unspool_check_buffer.argtypes = [
    ctypes.c_char_p, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_size_t, ReportPointer]
library.unspool_check_file.argtypes = [ctypes.c_char_p, ReportPointer]
library.unspool_free.argtypes = [ctypes.c_void_p]
library.unspool_free.restype = None


def take_report(status: int, text: ctypes.c_void_p) -> Report:
    if not text:
        raise MemoryError
    try:
        report: Report = json.loads(ctypes.string_at(text))
    finally:
        library.unspool_free(text)
    if status > 1:
        raise RuntimeError(f"unspool gives status {status}: {report['errors']}")
    return report


def check_buffer(memory: bytes, rows: list[Row]) -> Report:
    table = b"".join(struct.pack("<3I", *row) for row in rows)
    text = ctypes.c_void_p()
    status = library.unspool_check_buffer(memory, len(memory), table, len(rows), ctypes.byref(text))
    return take_report(status, text)


def check_file(path: str) -> Report:
    text = ctypes.c_void_p()
    return take_report(library.unspool_check_file(os.fsencode(path), ctypes.byref(text)), text)


def show(title: str, report: Report) -> None:
    rules = [finding["rule"] for function in report["functions"] for finding in function["findings"]]
    print(f"{title}: {report['summary']['wrong']} wrong", *rules)


def main() -> None:
    # push rbx; sub rsp, 0x20; xor ebx, ebx; call rcx; nop; add rsp, 0x20; pop rbx; ret
    code = bytes.fromhex("53 4883ec20 31db ffd1 90 4883c420 5b c3")
    rows = [(0, len(code), len(code))]
    show("both codes", check_buffer(code + bytes.fromhex("01050200 0532 0130"), rows))
    show("no code for the push", check_buffer(code + bytes.fromhex("01050100 0532 0000"), rows))
    for path in sys.argv[1:]:
        show(path, check_file(path))


if __name__ == "__main__":
    main()
