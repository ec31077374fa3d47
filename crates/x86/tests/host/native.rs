//! Runs an instruction on the host processor.
//!
//! Linux loads and stores the state for us. A first signal's handler replaces the thread's context by the case's, code
//! segment included. The exception that ends the case raises a second, whose handler puts the thread's own back.

use std::arch::asm;
use std::ffi::c_void;
use std::ptr::{self, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::*;
use retake_softfloat::F80;
use retake_x86::state::{SegmentName, rflags};

use crate::state::{CODE_PAGE, DATA, DATA_BYTES, Fpu, INT3, Outcome, PAGE, START, State, padded, selector, vector};

const GENERAL: [c_int; 16] = [
    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9, REG_R10, REG_R11, REG_R12,
    REG_R13, REG_R14, REG_R15,
];
const ARCH_SET_GS: u64 = 0x1001;
const ARCH_SET_FS: u64 = 0x1002;
const SIGNAL_STACK_BYTES: usize = 1 << 17;

/// The addresses and the signal handlers belong to the whole process.
static TURN: Mutex<()> = Mutex::new(());
static EXCHANGE: AtomicPtr<Exchange> = AtomicPtr::new(null_mut());

struct Exchange {
    outcome: Outcome,
    /// The thread's own context, while the case runs.
    own: Option<([i64; 23], _libc_fpstate)>,
}

pub struct Native {
    _turn: MutexGuard<'static, ()>,
    old_signal_stack: stack_t,
    _signal_stack: Vec<u8>,
}

fn map(address: u64, length: usize, protection: c_int) {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    // SAFETY: the mapping replaces no other.
    let mapped = unsafe { mmap(address as *mut c_void, length, protection, flags, -1, 0) };
    assert_eq!(mapped as u64, address, "cannot map the test's pages");
}

impl Native {
    pub fn new() -> Native {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        map(CODE_PAGE, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC);
        map(DATA, DATA_BYTES, PROT_READ | PROT_WRITE);
        let mut signal_stack = vec![0u8; SIGNAL_STACK_BYTES];
        let stack = stack_t { ss_sp: signal_stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: SIGNAL_STACK_BYTES };
        let mut old_signal_stack = stack;
        // SAFETY: the page was just mapped, the stack lives until `drop` withdraws it, and zeros are a valid action.
        unsafe {
            ptr::write_bytes(CODE_PAGE as *mut u8, INT3, PAGE);
            assert_eq!(sigaltstack(&stack, &mut old_signal_stack), 0);
            let mut action: sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (on_signal as *const () as usize, SA_SIGINFO | SA_ONSTACK);
            for signal in [SIGTRAP, SIGSEGV, SIGBUS, SIGILL, SIGFPE] {
                assert_eq!(sigaction(signal, &action, null_mut()), 0);
            }
        }
        Native { _turn: turn, old_signal_stack, _signal_stack: signal_stack }
    }

    pub fn run(&mut self, instruction: &[u8], state: &State) -> Outcome {
        let outcome = Outcome { vector: 0, error_code: 0, fault_address: 0, state: state.clone() };
        let mut exchange = Exchange { outcome, own: None };
        let mut selectors = state.selectors;
        EXCHANGE.store(&raw mut exchange, Ordering::SeqCst);
        // SAFETY: the pages are ours. A case addresses only them or unmapped memory, the handler restores the registers
        // that a signal's context holds, and the code here restores the segments, before anything uses thread storage.
        unsafe {
            ptr::write(START as *mut [u8; 16], padded(instruction));
            ptr::copy(state.data.as_ptr(), DATA as *mut u8, DATA_BYTES);
            asm!(
                "mov {thread}, fs:[0]",
                "mov ds, {data:x}",
                "mov es, {data:x}",
                "int3",
                "mov [{selectors}], es",
                "mov [{selectors} + 6], ds",
                "mov [{selectors} + 8], fs",
                "mov [{selectors} + 10], gs",
                "mov eax, {arch_prctl}", "mov edi, {set_fs}", "mov rsi, {thread}", "syscall",
                "mov eax, {arch_prctl}", "mov edi, {set_gs}", "xor esi, esi", "syscall",
                thread = out(reg) _, data = in(reg) selector::DATA, selectors = in(reg) &raw mut selectors,
                arch_prctl = const SYS_arch_prctl, set_fs = const ARCH_SET_FS, set_gs = const ARCH_SET_GS,
                out("rax") _, out("rcx") _, out("rsi") _, out("rdi") _, out("r11") _,
            );
            ptr::copy(DATA as *const u8, exchange.outcome.state.data.as_mut_ptr(), DATA_BYTES);
        }
        EXCHANGE.store(null_mut(), Ordering::SeqCst);
        for name in [SegmentName::Es, SegmentName::Ds, SegmentName::Fs, SegmentName::Gs] {
            exchange.outcome.state.selectors[name as usize] = selectors[name as usize];
        }
        exchange.outcome
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: no case is running, and these are the pages that `new` mapped.
        unsafe {
            sigaltstack(&self.old_signal_stack, null_mut());
            munmap(CODE_PAGE as *mut c_void, PAGE);
            munmap(DATA as *mut c_void, DATA_BYTES);
        }
    }
}

extern "C" fn on_signal(number: c_int, _: *mut siginfo_t, context: *mut ucontext_t) {
    // SAFETY: the kernel passes a whole context, and `Native::run` does not touch its exchange while it is published.
    let (exchange, general, float) = unsafe {
        let Some(exchange) = EXCHANGE.load(Ordering::SeqCst).as_mut() else {
            // A real crash, which now happens again.
            signal(number, SIG_DFL);
            return;
        };
        (exchange, &mut (*context).uc_mcontext.gregs, &mut *(*context).uc_mcontext.fpregs)
    };
    if let Some(own) = exchange.own.take() {
        store(general, float, &mut exchange.outcome);
        (*general, *float) = own;
    } else {
        exchange.own = Some((*general, *float));
        load(&exchange.outcome.state, general, float);
    }
}

fn load(state: &State, general: &mut [i64; 23], float: &mut _libc_fpstate) {
    let (registers, fpu) = (&state.registers, &state.fpu);
    for (place, value) in GENERAL.into_iter().zip(registers.general) {
        general[place as usize] = value as i64;
    }
    general[REG_RIP as usize] = registers.rip as i64;
    general[REG_EFL as usize] = registers.rflags.into();
    general[REG_CSGSFS as usize] = i64::from(state.selectors[SegmentName::Ss as usize]) << 48
        | i64::from(state.selectors[SegmentName::Cs as usize]);
    (float.cwd, float.swd, float.ftw, float.mxcsr) = (fpu.control, fpu.status, fpu.occupied.into(), registers.mxcsr);
    (float.fop, float.rip, float.rdp) = (0, 0, 0);
    for (place, value) in float._st.iter_mut().zip(fpu.stack) {
        place.significand = std::array::from_fn(|index| (value.significand >> (16 * index)) as u16);
        place.exponent = value.sign_exponent;
    }
    for (place, value) in float._xmm.iter_mut().zip(registers.xmm) {
        place.element = std::array::from_fn(|index| (value >> (32 * index)) as u32);
    }
}

fn store(general: &[i64; 23], float: &_libc_fpstate, outcome: &mut Outcome) {
    let value = |place: c_int| general[place as usize] as u64;
    (outcome.vector, outcome.error_code) = (value(REG_TRAPNO) as u8, value(REG_ERR));
    outcome.fault_address = if outcome.vector == vector::PAGE_FAULT { value(REG_CR2) } else { 0 };
    let State { registers, selectors, fpu, .. } = &mut outcome.state;
    registers.general = GENERAL.map(value);
    (registers.rip, registers.rflags) = (value(REG_RIP), value(REG_EFL) as u32 & !rflags::RF);
    registers.xmm = float._xmm.map(|xmm| xmm.element.iter().rfold(0, |all, &part| all << 32 | u128::from(part)));
    registers.mxcsr = float.mxcsr;
    selectors[SegmentName::Cs as usize] = value(REG_CSGSFS) as u16;
    selectors[SegmentName::Ss as usize] = (value(REG_CSGSFS) >> 48) as u16;
    let stack = float._st.map(|st| F80 {
        significand: st.significand.iter().rfold(0, |all, &part| all << 16 | u64::from(part)),
        sign_exponent: st.exponent,
    });
    *fpu = Fpu { control: float.cwd, status: float.swd, occupied: float.ftw as u8, stack };
}
