//! An unwinder for version 1 tables behind unspool's second plug-in interface. It needs no crate.
//!
//!   rustc --edition 2021 -O --crate-type cdylib docs/examples/example_plugin.rs -o example.so
//!   unspool check my.dll --unwinder plugin:./example.so
//!
//! To test your own, keep `abi` and the last few lines, and call it from `unwind`.
use std::ffi::{c_int, c_void};
use std::slice;

/// unspool_plugin.h, as far as the second interface goes.
#[allow(dead_code)]
mod abi {
    use std::ffi::{c_int, c_void};

    pub const NONVOLATILE_GPRS: u32 = 0xf0e8;
    pub const NONVOLATILE_APX_GPRS: u32 = 0xc000_0000;
    pub const NONVOLATILE_XMMS: u32 = 0xffc0;

    pub const GIVES_HANDLER: u32 = 1;
    pub const GIVES_HANDLER_DATA: u32 = 2;
    pub const GIVES_ESTABLISHER_FRAME: u32 = 4;
    pub const GIVES_POINTERS: u32 = 8;

    pub const LACKS_VERSION_2: u32 = 1;
    pub const LACKS_VERSION_3: u32 = 2;
    pub const LACKS_CHAINS: u32 = 4;
    pub const LACKS_INDIRECT_ENTRIES: u32 = 8;
    pub const LACKS_MACHINE_FRAMES: u32 = 16;
    pub const LACKS_LEAVES: u32 = 32;
    pub const LACKS_PROLOGS: u32 = 64;
    pub const LACKS_EPILOGS: u32 = 128;
    pub const LACKS_TOP_FRAMES: u32 = 256;

    pub const GAVE_UP: c_int = 0;
    pub const UNWOUND: c_int = 1;
    pub const UNSUPPORTED: c_int = 2;

    #[repr(C)]
    #[derive(Clone, Copy)]
    pub struct RuntimeFunction {
        pub begin: u32,
        pub end: u32,
        pub unwind_info: u32,
    }

    #[repr(C)]
    pub struct Section {
        pub name: [u8; 16],
        pub data: *const u8,
        pub size: u32,
        pub rva: u32,
        pub virtual_size: u32,
        pub is_executable: u32,
    }

    #[repr(C)]
    pub struct Module {
        pub image_base: u64,
        pub file: *const u8,
        pub file_size: usize,
        pub sections: *const Section,
        pub section_count: usize,
        pub functions: *const RuntimeFunction,
        pub function_count: usize,
    }

    #[repr(C)]
    pub struct Memory {
        pub read: unsafe extern "C" fn(*const Memory, u64, *mut c_void, usize) -> c_int,
    }

    #[repr(C)]
    pub struct Frame {
        pub rip: u64,
        pub gpr: [u64; 32],
        pub xmm: [[u64; 2]; 16],
        pub is_return_address: u32,
        pub handler_type: u32,
        pub handler: u64,
        pub handler_data: u64,
        pub establisher_frame: u64,
        pub gpr_pointers: [u64; 32],
        pub xmm_pointers: [u64; 16],
    }

    #[repr(C)]
    pub struct Plugin {
        pub gprs: u32,
        pub xmms: u32,
        pub outputs: u32,
        pub lacks: u32,
        pub open: Option<unsafe extern "C" fn(*const Module) -> *mut c_void>,
        pub unwind: unsafe extern "C" fn(*mut c_void, *const Module, *const Memory, *mut Frame) -> c_int,
        pub close: Option<unsafe extern "C" fn(*mut c_void)>,
    }
}

const RSP: usize = 4;
const CHAINED: u32 = 4;
const MOST_LINKS: usize = 32;

struct Record {
    entry: abi::RuntimeFunction,
    flags: u32,
    prolog_size: u32,
    frame_register: usize,
    frame_offset: u64,
    codes: Vec<Code>,
    /// Where the handler or the parent's entry is.
    trailer: u32,
}

struct Code {
    offset: u32,
    opcode: u32,
    info: usize,
    /// In bytes.
    amount: u64,
}

/// One unwind. `None` from any step means that it gives up.
struct Walk<'a> {
    base: u64,
    rva: u32,
    table: &'a [abi::RuntimeFunction],
    memory: *const abi::Memory,
    frame: &'a mut abi::Frame,
}

impl Walk<'_> {
    fn load(&self, address: u64, size: usize) -> Option<u64> {
        let mut value = 0u64;
        let done = unsafe { ((*self.memory).read)(self.memory, address, (&mut value as *mut u64).cast(), size) };
        (done != 0).then_some(value)
    }

    fn image(&self, rva: u32, size: usize) -> Option<u32> {
        Some(self.load(self.base + u64::from(rva), size)? as u32)
    }

    fn record(&self, entry: abi::RuntimeFunction) -> Option<Record> {
        let header = self.image(entry.unwind_info, 4).filter(|header| header & 7 == 1)?;
        let (first, slots) = (entry.unwind_info + 4, (header >> 16) & 255);
        let mut codes = Vec::new();
        let mut at = first;
        while at < first + 2 * slots {
            let bits = self.image(at, 2)?;
            let (opcode, info) = ((bits >> 8) & 15, bits >> 12);
            let (operand_size, amount) = match (opcode, info) {
                (0 | 2 | 3 | 10, _) => (0, 8 * (info + 1)),
                (1, 0) | (4, _) => (2, 8 * self.image(at + 2, 2)?),
                (8, _) => (2, 16 * self.image(at + 2, 2)?),
                (1 | 5 | 9, _) => (4, self.image(at + 2, 4)?),
                _ => return None,
            };
            codes.push(Code { offset: bits & 255, opcode, info: info as usize, amount: amount.into() });
            at += 2 + operand_size;
        }
        Some(Record {
            entry,
            flags: (header >> 3) & 31,
            prolog_size: (header >> 8) & 255,
            frame_register: (header >> 24) as usize & 15,
            frame_offset: u64::from((header >> 24) & 0xf0),
            codes,
            trailer: first + 2 * ((slots + 1) & !1),
        })
    }

    /// From the record for `rva` to the primary one. Empty in a leaf.
    fn chain(&self, rva: u32) -> Option<Vec<Record>> {
        let before = &self.table[..self.table.partition_point(|row| row.begin <= rva)];
        let Some(mut entry) = before.last().copied().filter(|row| rva < row.end) else {
            return Some(Vec::new());
        };
        let row_at = |at: u32| {
            let (begin, end) = (self.image(at, 4)?, self.image(at + 4, 4)?);
            Some(abi::RuntimeFunction { begin, end, unwind_info: self.image(at + 8, 4)? })
        };
        if entry.unwind_info & 1 != 0 {
            entry = row_at(entry.unwind_info - 1)?;
        }
        let mut chain = vec![self.record(entry)?];
        while let Some(child) = chain.last().filter(|record| record.flags & CHAINED != 0) {
            let parent = self.record(row_at(child.trailer)?).filter(|_| chain.len() <= MOST_LINKS)?;
            chain.push(parent);
        }
        Some(chain)
    }

    fn restore(&mut self, reg: usize, address: u64) -> Option<()> {
        self.frame.gpr[reg] = self.load(address, 8)?;
        self.frame.gpr_pointers[reg] = address;
        Some(())
    }

    /// Releases some bytes of the stack, and gives their address.
    fn release(&mut self, size: u64) -> u64 {
        let address = self.frame.gpr[RSP];
        self.frame.gpr[RSP] = address.wrapping_add(size);
        address
    }

    fn pop_return_address(&mut self) -> Option<()> {
        let slot = self.release(8);
        self.frame.rip = self.load(slot, 8)?;
        Some(())
    }

    fn ends_epilog(&self, chain: &[Record], mut at: u32) -> Option<bool> {
        at += u32::from(self.image(at, 1)? == 0xf2);
        let target = match self.image(at, 4)?.to_le_bytes() {
            [0xc2 | 0xc3, ..] | [0xf3, 0xc3, ..] | [0xff, 0x25, ..] => return Some(true),
            [0x48..=0x4f, 0xff, modrm, _] => return Some(modrm & 0x38 == 0x20),
            [0xeb, distance, ..] => (at + 2).wrapping_add(distance as i8 as u32),
            [0xe9, ..] => (at + 5).wrapping_add(self.image(at + 1, 4)?),
            _ => return Some(false),
        };
        // A function whose record cannot be read is another one.
        let start_of = |chain: &[Record]| chain.last().map(|record| record.entry.begin);
        let other = self.chain(target).unwrap_or_default();
        Some(Some(target) == start_of(chain) || start_of(&other) != start_of(chain))
    }

    /// Runs the rest of an epilog, if RIP is in one.
    fn finish_epilog(&mut self, chain: &[Record]) -> Option<bool> {
        let [rex, opcode, modrm, _] = self.image(self.rva, 4)?.to_le_bytes();
        let base = usize::from((modrm & 7) | ((rex & 1) << 3));
        let is_frame_register = base == chain[0].frame_register && base != 0 && base & 7 != RSP;
        let short = self.image(self.rva + 3, 1)? as i8 as u64;
        let long = self.image(self.rva + 3, 4)? as i32 as u64;
        let (length, from, amount) = match (rex, opcode, modrm) {
            (0x48, 0x83, 0xc4) => (4, RSP, short),
            (0x48, 0x81, 0xc4) => (7, RSP, long),
            (0x48 | 0x49, 0x8d, 0x60..=0x67) if is_frame_register => (4, base, short),
            (0x48 | 0x49, 0x8d, 0xa0..=0xa7) if is_frame_register => (7, base, long),
            _ => (0, RSP, 0),
        };
        let mut at = self.rva + length;
        let mut pops = Vec::new();
        loop {
            let (size, reg) = match self.image(at, 2)?.to_le_bytes() {
                [pop @ 0x58..=0x5f, ..] => (1, pop & 7),
                [rex @ 0x40..=0x4f, pop @ 0x58..=0x5f, ..] => (2, (pop & 7) | ((rex & 1) << 3)),
                _ => break,
            };
            pops.push(usize::from(reg));
            at += size;
        }
        if chain.iter().all(|record| record.codes.is_empty()) || !self.ends_epilog(chain, at)? {
            return Some(false);
        }
        self.frame.gpr[RSP] = self.frame.gpr[from].wrapping_add(amount);
        for reg in pops {
            let slot = self.release(8);
            self.restore(reg, slot)?;
        }
        self.pop_return_address().map(|()| true)
    }

    fn frame_base(&self, record: &Record) -> u64 {
        self.frame.gpr[record.frame_register].wrapping_sub(record.frame_offset)
    }

    fn undo(&mut self, record: &Record, code: &Code) -> Option<()> {
        let save = self.frame.establisher_frame.wrapping_add(code.amount);
        match code.opcode {
            0 => {
                let slot = self.release(8);
                self.restore(code.info, slot)?;
            }
            1 | 2 => _ = self.release(code.amount),
            3 => self.frame.gpr[RSP] = self.frame_base(record),
            4 | 5 => self.restore(code.info, save)?,
            8 | 9 => {
                self.frame.xmm[code.info] = [self.load(save, 8)?, self.load(save.wrapping_add(8), 8)?];
                self.frame.xmm_pointers[code.info] = save;
            }
            _ => return None,
        }
        Some(())
    }

    fn run(&mut self) -> Option<()> {
        let chain = self.chain(self.rva)?;
        let rva = self.rva;
        let has_passed = |record: &Record, offset: u32| rva.wrapping_sub(record.entry.begin) >= offset;
        self.frame.establisher_frame = self.frame.gpr[RSP];
        let (Some(first), Some(primary)) = (chain.first(), chain.last()) else {
            return self.pop_return_address();
        };
        let is_pending = |code: &Code| code.opcode == 3 && !has_passed(first, code.offset);
        if first.frame_register != 0 && !first.codes.iter().any(is_pending) {
            self.frame.establisher_frame = self.frame_base(first);
        }
        if self.finish_epilog(&chain)? {
            return Some(());
        }
        for record in &chain {
            for code in record.codes.iter().filter(|code| has_passed(record, code.offset)) {
                self.undo(record, code)?;
            }
        }
        if primary.flags & self.frame.handler_type != 0 && has_passed(primary, primary.prolog_size) {
            self.frame.handler = self.base + u64::from(self.image(primary.trailer, 4)?);
            self.frame.handler_data = self.base + u64::from(primary.trailer) + 4;
        }
        self.pop_return_address()
    }
}

// A panic cannot leave this function. It ends the process, which unspool reports as a crash.
unsafe extern "C" fn unwind(
    _state: *mut c_void,
    module: *const abi::Module,
    memory: *const abi::Memory,
    frame: *mut abi::Frame,
) -> c_int {
    let (module, frame) = (&*module, &mut *frame);
    let table = match module.function_count {
        0 => &[],
        count => slice::from_raw_parts(module.functions, count),
    };
    let rva = frame.rip.wrapping_sub(module.image_base) as u32;
    let mut walk = Walk { base: module.image_base, rva, table, memory, frame };
    walk.run().map_or(abi::GAVE_UP, |()| abi::UNWOUND)
}

#[no_mangle]
pub extern "C" fn unspool_plugin_v2() -> *const abi::Plugin {
    static PLUGIN: abi::Plugin = abi::Plugin {
        gprs: abi::NONVOLATILE_GPRS,
        xmms: abi::NONVOLATILE_XMMS,
        outputs: abi::GIVES_HANDLER | abi::GIVES_HANDLER_DATA | abi::GIVES_ESTABLISHER_FRAME | abi::GIVES_POINTERS,
        lacks: abi::LACKS_VERSION_2 | abi::LACKS_VERSION_3 | abi::LACKS_MACHINE_FRAMES,
        open: None,
        unwind,
        close: None,
    };
    &PLUGIN
}
