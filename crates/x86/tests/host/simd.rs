//! What the host cannot judge of MMX and SSE: the control registers' gates, and the values that are our own.

use iced_x86::{Code, Register};
use retake_engine::Tier;
use retake_x86::state::{cr0, cr4};

use crate::emulator::Emulator;
use crate::encoding;
use crate::forms;
use crate::operands::Operands;
use crate::state::vector::DEVICE_NOT_AVAILABLE;
use crate::state::{DATA, START, State, vector};

const SIMD_ERROR: u8 = 19;
const DIVSD_XMM0_XMM0: [u8; 4] = [0xf2, 0x0f, 0x5e, 0xc0];

#[test]
fn control_registers_gate_every_form() {
    let mut emulator = Emulator::new(Tier::EagerJit);
    let (mut random, usual) = (Operands::new(1), emulator.cpu.system.clone());
    let mut forms = forms::comparable(64);
    forms.retain(|code| {
        ["mm", "MXCSR"].iter().any(|name| code.op_code().instruction_string().replace("imm", "").contains(name))
    });
    assert!(forms.len() > 350, "only {} forms", forms.len());
    for code in forms {
        let bytes = std::iter::repeat_with(|| encoding::attempt(code, 64, &mut random)).flatten().next().unwrap();
        let instruction = encoding::decode(&bytes, 64, 0).0;
        let names = |kind: fn(Register) -> bool| (0..3).any(|operand| kind(instruction.op_register(operand)));
        let only_mmx = names(Register::is_mm) && !names(Register::is_xmm);
        let mut vector_under = |set_in_cr0, cleared_in_cr4: u64| {
            (emulator.cpu.system.cr0, emulator.cpu.system.cr4) = (usual.cr0 | set_in_cr0, usual.cr4 & !cleared_in_cr4);
            emulator.run(&bytes, &State::new(64)).vector
        };
        assert_eq!(vector_under(cr0::TS, 0), DEVICE_NOT_AVAILABLE, "{code:?}");
        assert_eq!(vector_under(cr0::TS | cr0::EM, 0), vector::INVALID_OPCODE, "{code:?}");
        let expected = if only_mmx { DEVICE_NOT_AVAILABLE } else { vector::INVALID_OPCODE };
        assert_eq!(vector_under(cr0::TS, cr4::OSFXSR), expected, "{code:?}");
        assert_eq!(vector_under(0, cr4::OSFXSR) != vector::INVALID_OPCODE, only_mmx, "{code:?}");
    }
}

#[test]
fn an_unmasked_exception_is_an_invalid_opcode_unless_the_kernel_handles_it() {
    let (mut emulator, mut state) = (Emulator::new(Tier::EagerJit), State::new(64));
    state.registers.mxcsr = 0;
    assert_eq!(emulator.run(&DIVSD_XMM0_XMM0, &state).vector, SIMD_ERROR);
    emulator.cpu.system.cr4 &= !cr4::OSXMMEXCPT;
    assert_eq!(emulator.run(&DIVSD_XMM0_XMM0, &state).vector, vector::INVALID_OPCODE);
}

/// If generated code went on under the new control bits, the host would trap.
#[test]
fn an_exception_that_is_unmasked_within_a_trace_traps_in_the_guest() {
    const ADDSD_XMM0_XMM0: [u8; 4] = [0xf2, 0x0f, 0x58, 0xc0];
    const LDMXCSR_AT_RAX: [u8; 3] = [0x0f, 0xae, 0x10];
    let mut state = State::new(64);
    state.registers.general[0] = DATA;
    let code = [&ADDSD_XMM0_XMM0[..], &LDMXCSR_AT_RAX, &DIVSD_XMM0_XMM0].concat();
    let outcome = Emulator::new(Tier::EagerJit).run(&code, &state);
    assert_eq!((outcome.vector, outcome.state.registers.rip), (SIMD_ERROR, START + 7));
}

/// Recordings depend on these bits.
#[test]
fn estimates_are_rounded_to_nearest_whatever_the_mode() {
    let pack = |lanes: [f32; 4]| lanes.iter().rfold(0, |all, lane| all << 32 | u128::from(lane.to_bits()));
    let (lanes, mut state) = ([1.0, 3.0, 1e-20, 12345.678], State::new(64));
    (state.registers.xmm[0], state.registers.mxcsr) = (pack(lanes), 0x6000);
    let estimates = [(Code::Rcpps_xmm_xmmm128, lanes), (Code::Rsqrtps_xmm_xmmm128, lanes.map(f32::sqrt))];
    for (code, divisors) in estimates {
        let outcome = Emulator::new(Tier::EagerJit).run(&[0x0f, code.op_code().op_code() as u8, 0xc0], &state);
        assert_eq!(outcome.state.registers.xmm[0], pack(divisors.map(f32::recip)), "{code:?}");
    }
}
