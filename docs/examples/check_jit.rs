//! Checks a JIT's code from Rust, with no crates:
//!   rustc --edition 2021 check_jit.rs $(pkg-config --libs-only-L unspool)

use std::ffi::{c_void, CStr};
use std::os::raw::{c_char, c_int};

/// A RUNTIME_FUNCTION.
#[repr(C)]
struct Row {
    begin: u32,
    end: u32,
    unwind_info: u32,
}

#[link(name = "unspool")]
extern "C" {
    fn unspool_check_buffer(
        memory: *const c_void,
        size: usize,
        rows: *const c_void,
        row_count: usize,
        json_report: *mut *mut c_char,
    ) -> c_int;
    fn unspool_free(memory: *mut c_void);
}

/// The error is the JSON report.
fn check(memory: &[u8], rows: &[Row]) -> Result<(), String> {
    let mut report = std::ptr::null_mut();
    // SAFETY: the slices outlive the call, and the report is read before it is released.
    unsafe {
        let status = unspool_check_buffer(
            memory.as_ptr().cast(),
            memory.len(),
            rows.as_ptr().cast(),
            rows.len(),
            &mut report,
        );
        if report.is_null() {
            return Err("out of memory".into());
        }
        let text = CStr::from_ptr(report).to_string_lossy().into_owned();
        unspool_free(report.cast());
        if status == 0 {
            Ok(())
        } else {
            Err(text)
        }
    }
}

fn main() {
    let mut buffer = [
        0x53, // push rbx
        0x31, 0xdb, // xor ebx, ebx
        0x5b, // pop rbx
        0xc3, // ret
        0xcc, 0xcc, 0xcc, // padding
        1, 1, 1, 0, // version 1, a prolog of 1 byte, 1 slot
        1, 0x30, 0, 0, // at 1: PUSH_NONVOL rbx
    ];
    let rows = [Row { begin: 0, end: 5, unwind_info: 8 }];
    assert_eq!(check(&buffer, &rows), Ok(()));

    buffer[13] = 0x60; // PUSH_NONVOL rsi
    print!("{}", check(&buffer, &rows).unwrap_err());
}
