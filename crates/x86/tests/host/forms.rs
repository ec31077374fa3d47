//! Which instruction forms there are, which of them our CPUID claims, and which cannot be compared with the host.

use iced_x86::{Code, CpuidFeature, DecoderOptions, EncodingKind, Mnemonic, OpCodeTableKind};
use retake_engine::Tier;

use crate::emulator::Emulator;
use crate::state::State;

/// Leaves out what the decoder takes only on request, which is for old or rare processors, and its names for an FWAIT
/// together with the next instruction.
pub fn unprivileged(bitness: u32) -> impl Iterator<Item = Code> {
    Code::values().filter(move |code| {
        let form = code.op_code();
        form.is_instruction()
            && form.encoding() == EncodingKind::Legacy
            && form.is_available_in_mode(bitness)
            && (if bitness == 64 { form.intel_decoder64() } else { form.intel_decoder32() })
            && form.decoder_option() == DecoderOptions::NONE
            && !form.fwait()
            && !form.is_privileged()
    })
}

/// Asks the emulated CPUID.
pub fn claimed_features() -> Vec<CpuidFeature> {
    use CpuidFeature::*;
    const ECX: usize = 1;
    const EDX: usize = 2;
    const EXTENDED: u64 = 0x8000_0001;
    #[rustfmt::skip]
    let bits: [(u64, usize, &[_]); 4] = [
        (1, EDX, &[
            (0, FPU), (0, FPU287), (0, FPU387), (4, TSC), (8, CX8), (11, SEP), (15, CMOV), (19, CLFSH), (23, MMX),
            (24, FXSR), (25, SSE), (26, SSE2),
        ]),
        (1, ECX, &[
            (0, SSE3), (1, PCLMULQDQ), (3, MONITOR), (9, SSSE3), (13, CMPXCHG16B), (19, SSE4_1), (20, SSE4_2),
            (22, MOVBE), (23, POPCNT), (25, AES), (26, XSAVE), (30, RDRAND),
        ]),
        (EXTENDED, EDX, &[(11, SYSCALL), (27, RDTSCP), (29, X64)]),
        (EXTENDED, ECX, &[(5, LZCNT), (6, SSE4A), (8, PREFETCHW)]),
    ];
    let mut claimed = vec![INTEL8086, INTEL186, INTEL286, INTEL386, INTEL486, CPUID, RDPMC, PAUSE, MULTIBYTENOP];
    let mut emulator = Emulator::new(Tier::Interpreter);
    for (leaf, register, features) in bits {
        let mut state = State::new(64);
        state.registers.general[0] = leaf;
        let value = emulator.run(&[0x0f, 0xa2], &state).state.registers.general[register];
        claimed.extend(features.iter().filter(|(bit, _)| value >> bit & 1 != 0).map(|&(_, feature)| feature));
    }
    claimed
}

pub fn is_claimed(code: Code, claimed: &[CpuidFeature]) -> bool {
    code.cpuid_features().iter().all(|feature| claimed.contains(feature))
}

/// The claimed forms, but for the exceptions.
pub fn comparable(bitness: u32) -> Vec<Code> {
    let claimed = claimed_features();
    unprivileged(bitness).filter(|&code| is_claimed(code, &claimed) && exception(code, bitness).is_none()).collect()
}

/// Whether a processor without the form's feature runs its encoding as something else: a NOP, BSF or BSR.
pub fn has_older_meaning(code: Code) -> bool {
    let form = code.op_code();
    let opcode = form.op_code() >> (8 * (form.op_code_len() - 1));
    form.table() == OpCodeTableKind::T0F && matches!(opcode, 0x0d | 0x18..=0x1f | 0xbc | 0xbd)
}

/// Why a claimed form is not compared with the host.
fn exception(code: Code, bitness: u32) -> Option<&'static str> {
    use Mnemonic::*;
    Some(match code.mnemonic() {
        Cpuid | Rdtsc | Rdtscp | Rdpmc | Rdrand => "the values are our own",
        Sgdt | Sidt | Sldt | Str | Smsw => "it shows the host's kernel, which may also forbid or fake it",
        Syscall | Sysenter | Int => "it would call the host's kernel",
        _ if bitness == 64 && !code.op_code().amd_decoder64() => "AMD's processors decode it differently",
        Reservednop if code.op_code().op_code() == 0x0d => "it is invalid on AMD's processors",
        _ => return None,
    })
}

/// Forms that have no case that completes. Their exceptions, and the state that they leave, are still compared.
pub fn always_faults(code: Code) -> bool {
    use Mnemonic::*;
    let form = code.op_code();
    let is_jump = matches!(code.mnemonic(), Jmp | Call | Ret | Retf | Iret);
    // A 16-bit instruction pointer reaches only the lowest 64 KiB, which Linux does not let us map.
    matches!(code.mnemonic(), Ud0 | Ud1 | Ud2 | Int1) || is_jump && form.operand_size() == 16
}
