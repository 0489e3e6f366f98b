//! An allocator that writes a line for each allocation, naming the function that asked for it.
#![allow(unsafe_code, reason = "an allocator cannot be written without")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::backtrace::Backtrace;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::sync::Mutex;

/// The line for an allocation by quinn-proto or what it calls.
pub(crate) const QUINN: &str = "quinn";
const DEPTH: usize = 48;

struct Ledger {
    file: File,
    /// Naming frames is slow, so it is done once for each stack.
    lines: BTreeMap<[usize; DEPTH], String>,
}

static LEDGER: Mutex<Option<Ledger>> = Mutex::new(None);

struct Counter;

#[global_allocator]
static COUNTER: Counter = Counter;

/// For a process of one thread.
pub(crate) fn start(file: File) {
    // The symbols are read now, while the process may still open its own file.
    drop(Backtrace::force_capture().to_string());
    *LEDGER.lock().unwrap() = Some(Ledger { file, lines: BTreeMap::new() });
}

/// The innermost frame that is berth's or quinn's decides.
fn culprit() -> String {
    let trace = Backtrace::force_capture().to_string();
    let mut names = trace.lines().filter_map(|line| Some(line.split_once(": ")?.1.trim_start_matches('<')));
    match names.find(|name| name.starts_with("berth_") || name.starts_with("quinn_")) {
        Some(name) if name.starts_with("quinn_") => format!("{QUINN}\n"),
        name => format!("{}\n", name.unwrap_or("unknown")),
    }
}

fn note() {
    // The lock is taken when the allocation is the ledger's own.
    let Ok(mut guard) = LEDGER.try_lock() else { return };
    let Some(Ledger { file, lines }) = &mut *guard else { return };
    let mut stack = [0usize; DEPTH];
    // SAFETY: `stack` has room for DEPTH pointers.
    unsafe { libc::backtrace(stack.as_mut_ptr().cast(), DEPTH.try_into().unwrap_or(0)) };
    let _ = file.write_all(lines.entry(stack).or_insert_with(culprit).as_bytes());
}

// SAFETY: every request goes to `System` unchanged. The default `realloc` and `alloc_zeroed` go through `alloc`.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note();
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
