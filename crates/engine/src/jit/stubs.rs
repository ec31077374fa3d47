//! The code that all traces share: entering and leaving, calling Rust, finding a jump's target, and loading the flags.

use super::asm::{Arith, Asm, Host, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP, Rm, Shift};
use super::flags::Value;
use super::frame::{self, BUDGET, FLAG_VALUES, Pins};
use super::recipe::{A, B};
use super::site::JUMP_MISS;
use crate::flags::{Condition, LazyFlags, Source};
use crate::memory::PAGE_SIZE;
use crate::memory::tlb::Bank;
use crate::uop::Size;

const CALLEE_SAVED: [Host; 6] = [RBX, RBP, Host(12), Host(13), Host(14), Host(15)];
/// The pinned registers that a call to Rust would lose.
const CALLER_SAVED: [Host; 7] = [RBX, RSI, RDI, Host(8), Host(9), Host(10), Host(11)];

/// Offsets in the arena.
#[derive(Clone, Copy, Default)]
pub(super) struct Stubs {
    /// `extern "sysv64" fn(base, checked entry, pc)`, by bank.
    pub enter: [u32; Bank::COUNT],
    /// Called with a site's number in ECX. Leaves generated code, or returns with RAX kept and Rust's answer in RCX.
    pub service: u32,
    /// By bank: continues at the virtual address in RAX, by the jump cache.
    pub jump: [u32; Bank::COUNT],
    /// The same, after a trace's checked entry has turned the jump away.
    pub wrong_trace: [u32; Bank::COUNT],
    /// The same, by asking Rust.
    pub jump_miss: u32,
    /// Called to load the host's flags, every one, from memory. Uses RAX and RCX.
    pub load_flags: u32,
    pub load_carry: u32,
    /// Called with a [`crate::Function`] in RCX and its argument in EAX.
    pub function: u32,
    /// Called to make the vector registers resident.
    pub load_vectors: u32,
}

extern "sysv64" fn evaluate_flags(flags: &LazyFlags) -> u32 {
    flags.get().0.into()
}

impl Stubs {
    pub fn emit(asm: &mut Asm, pins: &Pins) -> Self {
        let mut stubs = Stubs { service: emit_service(asm, pins), jump_miss: asm.at, ..Stubs::default() };
        asm.constant(RCX, JUMP_MISS.into());
        asm.call(stubs.service);
        asm.jump_to(RCX);
        for bank in Bank::ALL {
            let which = bank.index();
            stubs.wrong_trace[which] = emit_trace_table_search(asm, bank, stubs.jump_miss);
            stubs.jump[which] = asm.at;
            asm.extend(RCX, RAX.into(), Size::B2, false, Size::B4);
            asm.jump_to(frame::jump_cache(bank));
            stubs.enter[which] = emit_enter(asm, pins, stubs.jump[which]);
        }
        (stubs.load_flags, stubs.load_carry) = emit_flag_loaders(asm);
        stubs.function = asm.at;
        call_in_place(asm, |asm| {
            asm.load(Size::B8, RDI, frame::GUEST);
            asm.load(Size::B4, RSI, RAX);
        });
        asm.load(Size::B8, RDX, RAX);
        asm.ret();
        stubs.load_vectors = asm.vector_loader();
        stubs
    }
}

/// Calls Rust with the stack aligned. Uses RBX.
fn call_aligned(asm: &mut Asm, function: Rm) {
    asm.load(Size::B8, RBX, RSP);
    asm.arith_immediate(Arith::And, Size::B8, RSP, -16);
    asm.call_to(function);
    asm.load(Size::B8, RSP, RBX);
}

/// Calls the Rust function in RCX, and keeps the guest's registers where they are, but for the one in RDX.
fn call_in_place(asm: &mut Asm, pass_arguments: impl FnOnce(&mut Asm)) {
    CALLER_SAVED.into_iter().for_each(|reg| asm.push(reg));
    pass_arguments(asm);
    asm.suspend_units();
    call_aligned(asm, RCX.into());
    asm.resume_units();
    CALLER_SAVED.into_iter().rev().for_each(|reg| asm.pop(reg));
}

fn load_registers(asm: &mut Asm, pins: &Pins) {
    pins.all().for_each(|(slot, host)| asm.load(Size::B8, host, slot));
    asm.load(Size::B8, BUDGET, frame::SAVED_BUDGET);
}

fn emit_service(asm: &mut Asm, pins: &Pins) -> u32 {
    let leave = asm.at;
    asm.load(Size::B8, RSP, frame::HOST_STACK);
    CALLEE_SAVED.into_iter().rev().for_each(|reg| asm.pop(reg));
    asm.ret();

    let service = asm.at;
    pins.all().for_each(|(slot, host)| asm.store(Size::B8, slot, host));
    asm.store(Size::B8, frame::SAVED_BUDGET, BUDGET);
    asm.store(Size::B8, frame::SAVED_TARGET, RAX);
    asm.load(Size::B8, RDI, frame::CONTEXT);
    asm.load(Size::B4, RSI, RCX);
    asm.suspend_units();
    call_aligned(asm, frame::SERVICE);
    asm.test(Size::B8, RAX, RAX);
    asm.jump_if(Condition::Equal, leave);
    asm.load(Size::B8, RCX, RAX);
    asm.resume_units();
    load_registers(asm, pins);
    asm.load(Size::B8, RAX, frame::SAVED_TARGET);
    asm.ret();
    service
}

/// Guest calls and returns are host calls and returns, so that the host predicts them. A return with no call to match
/// lands here, at the bottom of the stack, which puts itself back.
fn emit_enter(asm: &mut Asm, pins: &Pins, jump: u32) -> u32 {
    let enter = asm.at;
    CALLEE_SAVED.into_iter().for_each(|reg| asm.push(reg));
    asm.load(Size::B8, RBP, RDI);
    asm.load(Size::B8, RCX, RSI);
    asm.load(Size::B8, RAX, RDX);
    asm.store(Size::B8, frame::HOST_STACK, RSP);
    load_registers(asm, pins);
    asm.call_to(RCX);
    let bottom = asm.at;
    asm.call(jump);
    asm.jump(bottom);
    enter
}

fn emit_trace_table_search(asm: &mut Asm, bank: Bank, jump_miss: u32) -> u32 {
    let start = asm.at;
    asm.load(Size::B8, RDX, RAX);
    asm.arith_immediate(Arith::And, Size::B8, RDX, -(PAGE_SIZE as i32));
    asm.load(Size::B4, RCX, RAX);
    asm.shift(Shift::Shr, Size::B4, RCX, Some(12));
    asm.arith(Arith::Add, Size::B8, RDX, frame::tlb(bank).code);
    // The slot is `tag * multiplier + offset`, so a slot with the right tag has the right offset too.
    asm.store(Size::B8, frame::SAVED_TARGET, RAX);
    asm.arith_immediate(Arith::And, Size::B4, RAX, PAGE_SIZE as i32 - 1);
    asm.imul_immediate(Size::B4, RCX, RDX.into(), frame::TAG_MULTIPLIER);
    asm.arith(Arith::Add, Size::B4, RCX, RAX);
    asm.load(Size::B8, RAX, frame::SAVED_TARGET);
    asm.arith_immediate(Arith::And, Size::B4, RCX, frame::TRACE_TABLE_SLOTS as i32 - 1);
    asm.arith(Arith::Add, Size::B4, RCX, RCX);
    asm.arith(Arith::Cmp, Size::B8, RDX, frame::entry(frame::TRACE_TABLE));
    asm.jump_if(Condition::NotEqual, jump_miss);
    asm.load(Size::B8, RDX, frame::entry(frame::TRACE_TABLE + 8));
    asm.test(Size::B8, RDX, RDX);
    asm.jump_if(Condition::Equal, jump_miss);
    asm.extend(RCX, RAX.into(), Size::B2, false, Size::B4);
    asm.store(Size::B8, frame::jump_cache(bank), RDX);
    asm.jump_to(RDX);
    start
}

fn emit_flag_loaders(asm: &mut Asm) -> (u32, u32) {
    const VARIANT_SHIFT: u8 = 5;
    let in_rust = asm.at;
    asm.push(RDX);
    asm.constant(RCX, evaluate_flags as *const () as u64);
    call_in_place(asm, |asm| asm.lea(Size::B8, RDI, frame::FLAG_CODES));
    asm.pop(RDX);
    asm.restore_flags();
    asm.ret();

    let variants = asm.at.next_multiple_of(64);
    let variant = |code: u32| variants + (code << VARIANT_SHIFT);
    for (source, size) in Source::ALL.into_iter().flat_map(|source| Size::ALL.map(|size| (source, size))) {
        asm.at = variant(source.code(size).into());
        if source == Source::Test {
            // TEST leaves half-carry undefined.
            asm.load(Size::B8, RAX, FLAG_VALUES[A]);
            asm.arith(Arith::And, Size::B8, RAX, FLAG_VALUES[B]);
            asm.arith_immediate(Arith::Cmp, size, RAX, 0);
            asm.ret();
        } else if asm.replay_flags(source, size, Value::Place(FLAG_VALUES[A]), Value::Place(FLAG_VALUES[B])) {
            asm.ret();
        } else {
            asm.jump(in_rust);
        }
    }
    asm.at = variant((Source::ALL.len() * Size::ALL.len()) as u32);

    let load_flags = asm.at;
    asm.arith_immediate(Arith::Cmp, Size::B1, frame::COUNTER_CODE, 0);
    asm.jump_if(Condition::NotEqual, in_rust);
    let load_carry = asm.at;
    asm.arith_immediate(Arith::Cmp, Size::B1, frame::CARRY_CODE, 0);
    asm.jump_if(Condition::NotEqual, in_rust);
    asm.extend(RCX, frame::FLAG_CODES, Size::B1, false, Size::B4);
    asm.shift(Shift::Shl, Size::B4, RCX, Some(VARIANT_SHIFT));
    asm.lea_code(RAX, variants);
    asm.arith(Arith::Add, Size::B8, RAX, RCX);
    asm.jump_to(RAX);
    (load_flags, load_carry)
}
