//! The caps on a case's memory and time. Past one, the process dies.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Inputs have a few hundred kibibytes at most. Guest RAM and generated code are not on the heap.
static HEAP_BYTES: AtomicUsize = AtomicUsize::new(192 << 20);
const RESIDENT_KIB: libc::c_long = 1 << 20;
const FILE_BYTES: u64 = 64 << 20;
pub const CPU_SECONDS: u32 = 5;
/// For deadlocks. It is generous, since the host may be busy.
pub const WALL_SECONDS: u32 = 120;

struct Capped(AtomicUsize);

#[global_allocator]
static HEAP: Capped = Capped(AtomicUsize::new(0));

impl Capped {
    fn charge(&self, bytes: usize) {
        if self.0.fetch_add(bytes, Relaxed).saturating_add(bytes) > HEAP_BYTES.load(Relaxed) {
            // The backtrace needs room of its own.
            self.0.store(0, Relaxed);
            let trace = std::backtrace::Backtrace::capture();
            let _ = writeln!(std::io::stderr(), "an allocation outgrows the cap\n{bytes} bytes\n{trace}");
            std::process::abort();
        }
    }

    fn refund(&self, bytes: usize) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |used| Some(used.saturating_sub(bytes)));
    }
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Capped {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.charge(layout.size());
        // SAFETY: the caller's promises are those that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.charge(layout.size());
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        self.refund(layout.size());
        self.charge(size);
        // SAFETY: as in `alloc`.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.refund(layout.size());
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

/// A guest can fill a machine's code cache, whose tables are bounded but take up to 128 MiB. Each target has its own process.
pub fn make_room_for_two_code_caches() {
    HEAP_BYTES.store(384 << 20, Relaxed);
}

/// The process ends in SIGPROF if it computes for too long, and in SIGALRM if it waits for too long.
pub fn start_timers() {
    let seconds = |seconds: u32| libc::timeval { tv_sec: seconds.into(), tv_usec: 0 };
    let timer = libc::itimerval { it_interval: seconds(0), it_value: seconds(CPU_SECONDS) };
    // SAFETY: the first pointer is to a live value, and the second may be null.
    unsafe {
        libc::setitimer(libc::ITIMER_PROF, &timer, std::ptr::null_mut());
        libc::alarm(WALL_SECONDS);
    }
}

/// A client may ask for a dump of any size.
pub fn cap_files() {
    retake_host::survive_size_limits();
    // SAFETY: the pointer is to a live value.
    unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &libc::rlimit { rlim_cur: FILE_BYTES, rlim_max: FILE_BYTES }) };
}

pub fn within_caps<T>(case: impl FnOnce() -> T) -> T {
    start_timers();
    let outcome = case();
    let resident = usage(libc::RUSAGE_SELF).ru_maxrss;
    assert!(resident < RESIDENT_KIB, "{resident} KiB were resident");
    outcome
}

/// Of this process, with its children that have ended.
pub fn cpu_seconds() -> f64 {
    let times = [libc::RUSAGE_SELF, libc::RUSAGE_CHILDREN].map(usage).map(|usage| [usage.ru_utime, usage.ru_stime]);
    times.as_flattened().iter().map(|time| time.tv_sec as f64 + time.tv_usec as f64 / 1e6).sum()
}

fn usage(who: libc::c_int) -> libc::rusage {
    // SAFETY: all zeros is a valid `rusage`, and the pointer is to a live one.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    }
}
