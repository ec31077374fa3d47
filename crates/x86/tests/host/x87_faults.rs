//! What the host cannot show of the x87: CR0's gates, the last-instruction fields, in which processors differ, and
//! large operands that fault half way.

use retake_engine::Tier;
use retake_x86::state::cr0;

use crate::emulator::Emulator;
use crate::operands::Operands;
use crate::state::{DATA, DATA_BYTES, START, State, selector, vector};

const RAX: usize = 0;

const FLD1: &[u8] = &[0xd9, 0xe8];
const FNINIT: &[u8] = &[0xdb, 0xe3];
const FWAIT: &[u8] = &[0x9b];
const EMMS: &[u8] = &[0x0f, 0x77];
// These address memory through RAX.
const FILD: &[u8] = &[0xdb, 0x00];
const FSTP_80: &[u8] = &[0xdb, 0x38];
const FLDENV: &[u8] = &[0xd9, 0x20];
const FNSTENV: &[u8] = &[0xd9, 0x30];
const FRSTOR: &[u8] = &[0xdd, 0x20];
const FNSAVE: &[u8] = &[0xdd, 0x30];
const FXSAVE: &[u8] = &[0x0f, 0xae, 0x00];
const FXRSTOR: &[u8] = &[0x0f, 0xae, 0x08];
const REX_W: &[u8] = &[0x48];

fn pointing_at(address: u64) -> State {
    let mut state = State::new(64);
    state.registers.general[RAX] = address;
    state
}

#[test]
fn cr0_decides_which_instructions_are_available() {
    let (done, nm, ud) = (vector::BREAKPOINT, vector::DEVICE_NOT_AVAILABLE, vector::INVALID_OPCODE);
    let mut emulator = Emulator::new(Tier::Interpreter);
    for (bits, x87, fwait, emms) in [
        (cr0::MP, done, done, done),
        (cr0::TS, nm, done, nm),
        (cr0::TS | cr0::MP, nm, nm, nm),
        (cr0::EM, nm, done, ud),
        (cr0::EM | cr0::TS | cr0::MP, nm, nm, ud),
    ] {
        emulator.cpu.system.cr0 = emulator.cpu.system.cr0 & !(cr0::EM | cr0::TS | cr0::MP) | bits;
        let vectors =
            [FLD1, FNINIT, FXSAVE, FXRSTOR, FWAIT, EMMS].map(|code| emulator.run(code, &pointing_at(DATA)).vector);
        assert_eq!(vectors, [x87, x87, x87, x87, fwait, emms], "under {bits:x}");
    }
}

#[test]
fn saved_images_point_at_the_last_numeric_instruction() {
    let mut emulator = Emulator::new(Tier::Interpreter);
    let mut words = |save: &[&[u8]], skip: usize| -> [u64; 4] {
        // FLD1 keeps the operand's address, and FWAIT keeps everything.
        let data = emulator.run(&[FILD, FLD1, FWAIT, &save.concat()].concat(), &pointing_at(DATA)).state.data;
        std::array::from_fn(|index| u32::from_le_bytes(data[skip..].as_chunks().0[index]).into())
    };
    let (ip, cs, ds) = (START + 2, u64::from(selector::CODE_64), u64::from(selector::DATA));
    assert_eq!(words(&[FNSTENV], 12), [ip, 0x01e8_0000 | cs, DATA, 0xffff_0000 | ds]);
    assert_eq!(words(&[FXSAVE], 8), [ip, cs, DATA, ds]);
    assert_eq!(words(&[REX_W, FXSAVE], 8), [ip, 0, DATA, 0]);
    assert_eq!(words(&[FXSAVE], 4)[0] >> 16, 0x01e8);
    assert_eq!(words(&[FNSTENV, FNINIT, FLDENV, FXSAVE], 8), [ip, cs, DATA, ds]);
    assert_eq!(words(&[FXSAVE, FNINIT, FXRSTOR, FNSTENV], 12), words(&[FNSTENV], 12));
    assert_eq!(words(&[FNINIT, FXSAVE], 8), [0; 4]);
}

#[test]
fn a_page_fault_leaves_an_instruction_undone() {
    let mut emulator = Emulator::new(Tier::Interpreter);
    let end = DATA + DATA_BYTES as u64;
    for (code, room) in
        [(FSTP_80, 8), (FLDENV, 16), (FNSTENV, 16), (FRSTOR, 96), (FNSAVE, 96), (FXSAVE, 496), (FXRSTOR, 496)]
    {
        let mut state = Operands::new(room).state(64, 8);
        (state.registers.general[RAX], state.fpu.control) = (end - room, 0x340);
        let outcome = emulator.run(code, &state);
        assert_eq!((outcome.vector, outcome.fault_address), (vector::PAGE_FAULT, end), "{code:02x?}");
        assert!(outcome.state == state, "{code:02x?} changed the state");
    }
}
