//! What the manuals leave open, or AMD and Intel do differently. There our outcome is taken for the host's.

use iced_x86::{Mnemonic, OpKind, Register, RflagsBits};
use retake_x86::state::rflags;

use crate::cases::Case;
use crate::state::{Outcome, vector};

const FLAGS: [(u32, u32); 6] = [
    (RflagsBits::CF, rflags::CF),
    (RflagsBits::PF, rflags::PF),
    (RflagsBits::AF, rflags::AF),
    (RflagsBits::ZF, rflags::ZF),
    (RflagsBits::SF, rflags::SF),
    (RflagsBits::OF, rflags::OF),
];

pub fn forgive(case: &Case, host: &mut Outcome, ours: &Outcome) {
    use Mnemonic::*;
    let instruction = &case.instruction;
    let undefined = FLAGS.iter().filter(|(flag, _)| instruction.rflags_undefined() & flag != 0);
    let mut flags = undefined.map(|(_, bit)| bit).sum();
    let bytes = match instruction.op0_kind() {
        OpKind::Memory => instruction.memory_size().size(),
        _ => instruction.op0_register().size(),
    };
    match instruction.mnemonic() {
        Shl | Sal | Shr if bytes < 4 && case.operand(1) % 32 >= 8 * bytes as u128 => flags |= rflags::CF,
        Shld | Shrd if bytes == 2 && case.operand(2) % 32 > 16 => {
            flags = rflags::ARITHMETIC;
            forgive_destination(case, host, ours);
        }
        Maskmovq if host.vector != vector::BREAKPOINT => host.state.fpu = ours.state.fpu.clone(),
        Bswap if bytes == 2 => forgive_destination(case, host, ours),
        // Which operand is read first, when both would fault, varies between AMD's generations.
        Cmpsb | Cmpsw | Cmpsd if instruction.op0_kind() == OpKind::MemorySegSI => {
            let host_read_destination = host.fault_address == case.register(Register::DI);
            if host.vector == vector::PAGE_FAULT && host_read_destination && ours.vector != vector::BREAKPOINT {
                (host.vector, host.error_code, host.fault_address) = (ours.vector, ours.error_code, ours.fault_address);
            }
        }
        // Intel's processors may leave the upper half of a selector's slot alone.
        Push if instruction.op0_register().is_segment_register() && instruction.stack_pointer_increment() == -4 => {
            let address = case.register(Register::ESP) - 2;
            if host.vector == vector::BREAKPOINT {
                host.state.store(address, &[0; 2]);
            }
        }
        Rcpps | Rcpss | Rsqrtps | Rsqrtss => forgive_lanes(case, host, ours, 4, are_close_estimates),
        // Which of several NaNs comes out.
        Dpps => forgive_lanes(case, host, ours, 4, |a, b| [a, b].iter().all(|&x| f32::from_bits(x as u32).is_nan())),
        Dppd => forgive_lanes(case, host, ours, 8, |a, b| [a, b].iter().all(|&x| f64::from_bits(x).is_nan())),
        _ => {}
    }
    crate::x87::forgive(case, host, ours);
    host.state.registers.rflags ^= (host.state.registers.rflags ^ ours.state.registers.rflags) & flags;
}

fn forgive_destination(case: &Case, host: &mut Outcome, ours: &Outcome) {
    if case.instruction.op0_kind() == OpKind::Memory {
        host.state.store(case.address, ours.state.clone().memory(case.address, case.instruction.memory_size().size()));
    } else {
        let number = case.instruction.op0_register().full_register().number();
        host.state.registers.general[number] = ours.state.registers.general[number];
    }
}

fn forgive_lanes(case: &Case, host: &mut Outcome, ours: &Outcome, bytes: usize, are_alike: fn(u64, u64) -> bool) {
    let number = case.instruction.op0_register().number();
    let (host, ours) = (&mut host.state.registers.xmm[number], ours.state.registers.xmm[number]);
    let mask = u128::MAX >> (128 - 8 * bytes);
    for position in (0..128).step_by(8 * bytes) {
        if are_alike((*host >> position & mask) as u64, (ours >> position & mask) as u64) {
            *host ^= (*host ^ ours) & mask << position;
        }
    }
}

/// The error may be 1.5 * 2^-12, which also decides whether a result near the smallest normal number is flushed.
fn are_close_estimates(host: u64, ours: u64) -> bool {
    let (host, ours) = (f32::from_bits(host as u32), f32::from_bits(ours as u32));
    let magnitude = |estimate: f32| f64::from(estimate.abs().max(f32::MIN_POSITIVE));
    let error = (magnitude(host) / magnitude(ours) - 1.0).abs();
    host.is_finite() && ours.is_finite() && host.is_sign_negative() == ours.is_sign_negative() && error < 1.51 / 4096.0
}
