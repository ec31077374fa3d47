//! The x87's part of a case, and what may differ from the host in its outcome.

use iced_x86::{CpuidFeature, MemorySize, Mnemonic, RflagsBits};
use retake_softfloat::{Class, Float};

use crate::cases::Case;
use crate::operands::{Operands, are_close, is_at_underflow};
use crate::state::{Outcome, PAGE};

const EXCEPTIONS: u16 = 0x3f;
const UNDERFLOW: u16 = 0x10;
const STACK_FAULT: u16 = 0x40;
/// The error summary and busy bits.
const PENDING: u16 = 0x8080;
const C0: u16 = 1 << 8;
const C1: u16 = 1 << 9;
const C2: u16 = 1 << 10;
const C3: u16 = 1 << 14;
const MXCSR_OFFSET: u64 = 24;
const MXCSR_MASK_OFFSET: u64 = 28;

fn is_x87(case: &Case) -> bool {
    use CpuidFeature::*;
    case.instruction.cpuid_features().iter().any(|feature| matches!(feature, FPU | FPU287 | FPU387 | FXSR))
        || matches!(case.instruction.mnemonic(), Mnemonic::Wait | Mnemonic::Emms)
}

/// Chooses the modes, the flags, a stack that seldom faults, and the memory operands that only the x87 has.
pub fn prepare(case: &mut Case, random: &mut Operands) {
    if !is_x87(case) {
        return;
    }
    let fpu = &mut case.state.fpu;
    fpu.control = random.bits() as u16 & 0x1f3f | 0x40 | if random.one_in(2) { EXCEPTIONS } else { 0 };
    let sticky = random.pick(&[0, 0, 0, 0, 0, 0, fpu.control & EXCEPTIONS | STACK_FAULT, EXCEPTIONS]);
    fpu.status |= random.bits() as u16 & sticky;
    if fpu.status & !fpu.control & EXCEPTIONS != 0 {
        fpu.status |= PENDING;
    }
    if !random.one_in(5) {
        fpu.occupied = 0x7f_u8.rotate_left(u32::from(fpu.status >> 11 & 7));
    }
    // The manuals define these two only for small operands.
    let limit = match case.instruction.mnemonic() {
        Mnemonic::F2xm1 => 0x3fff,
        Mnemonic::Fyl2xp1 => 0x3ffd,
        _ => u16::MAX,
    };
    while fpu.stack[0].class() == Class::Normal && fpu.stack[0].sign_exponent & 0x7fff >= limit {
        fpu.stack[0] = random.f80();
    }
    // They do not say whether a denormal that passes through FSCALE or FPREM unchanged underflows.
    if fpu.stack[0].class() == Class::Denormal && matches!(fpu.stack[1].class(), Class::Zero | Class::Infinite) {
        fpu.control |= UNDERFLOW & !fpu.status;
    }
    match case.instruction.memory_size() {
        MemorySize::Float80 => case.state.store(case.address, &random.f80().to_le_bytes()),
        MemorySize::Bcd => {
            let digits = u128::from_str_radix(&(random.pattern() % 10_u64.pow(18)).to_string(), 16).unwrap();
            case.state.store(case.address, &(u128::from(random.bits()) << 72 | digits).to_le_bytes()[..10]);
        }
        MemorySize::Fxsave_512Byte | MemorySize::Fxsave64_512Byte => {
            let mxcsr = random.mxcsr() | random.pick(&[0, 0, 0, 1 << 16, 1 << 31]);
            case.state.store(case.address + MXCSR_OFFSET, &mxcsr.to_le_bytes());
        }
        _ => {}
    }
}

pub fn forgive(case: &Case, host: &mut Outcome, ours: &Outcome) {
    use Mnemonic::*;
    let conditions = [(RflagsBits::C0, C0), (RflagsBits::C1, C1), (RflagsBits::C2, C2), (RflagsBits::C3, C3)];
    let undefined = conditions.iter().filter(|(flag, _)| case.instruction.rflags_undefined() & flag != 0);
    let mut status: u16 = undefined.map(|(_, bit)| bit).sum();
    match case.instruction.mnemonic() {
        // The last bit is our own, and so is whether it was rounded up and whether it decides an underflow.
        F2xm1 | Fyl2x | Fyl2xp1 | Fpatan | Fptan | Fsin | Fcos | Fsincos => {
            if host.state.fpu.status & STACK_FAULT == 0 || case.state.fpu.status & STACK_FAULT != 0 {
                status |= C1;
            }
            for (host, &ours) in host.state.fpu.stack[..2].iter_mut().zip(&ours.state.fpu.stack) {
                if is_at_underflow(ours) {
                    status |= UNDERFLOW | PENDING;
                }
                if are_close(*host, ours) || is_at_underflow(ours) {
                    *host = ours;
                }
            }
        }
        // Intel's manual has C1 cleared; AMD's processors keep it.
        Fcomi | Fcomip | Fucomi | Fucomip => status |= C1,
        // Which byte of the missing page is named.
        Fldenv | Fnstenv => host.fault_address &= !(PAGE as u64 - 1),
        // AMD's processors have one more bit in MXCSR.
        Fxsave | Fxsave64 => {
            let address = case.address + MXCSR_MASK_OFFSET + 2;
            host.state.store(address, ours.state.clone().memory(address, 1));
        }
        _ => {}
    }
    host.state.fpu.status ^= (host.state.fpu.status ^ ours.state.fpu.status) & status;
}
