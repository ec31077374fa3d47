//! Random system instructions on random tables. Whatever happens, nothing panics, the state stays valid, and the way
//! in which the guest is run does not show.

use retake_engine::Tier;

use crate::board::Machine;
use crate::guest::*;
use crate::random::Random;

const STEPS: u64 = 400;

/// Opcodes, and how many random bytes follow each.
const OPCODES: [(&[u8], usize); 30] = [
    (&[0x0f, 0x00], 1),
    (&[0x0f, 0x01], 1),
    (&[0x0f, 0x02], 1),
    (&[0x0f, 0x05], 0),
    (&[0x0f, 0x07], 0),
    (&[0x0f, 0x22], 1),
    (&[0x0f, 0x23], 1),
    (&[0x0f, 0x30], 0),
    (&[0x0f, 0x34], 0),
    (&[0x0f, 0x35], 0),
    (&[0x0f, 0xa2], 0),
    (&[0x0f, 0xb2], 1),
    (&[0x17], 0),
    (&[0x48], 0),
    (&[0x66], 0),
    (&[0x6a], 1),
    (&[0x8e], 1),
    (&[0x9a, 0, 0x50, 0, 0, 0x50, 0], 0),
    (&[0x9a, 0, 0x50, 0, 0, 0x5b, 0], 0),
    (&[0x9d], 0),
    (&[0xb0], 1),
    (&[0xb8], 4),
    (&[0xcb], 0),
    (&[0xcd], 1),
    (&[0xcf], 0),
    (&[0xe7], 1),
    (&[0xea, 0, 0x51, 0, 0, 0x60, 0], 0),
    (&[0xf3, 0xa5], 0),
    (&[0xfb], 0),
    (&[0xff], 1),
];

fn random_guest(random: &mut Random) -> Guest {
    let mut guest = [Guest::real, Guest::protected, Guest::protected, Guest::long][random.below(4) as usize]();
    let plausible = |random: &mut Random| match random.below(4) {
        0 => random.below(1 << 32),
        1 => CODE + random.below(0x1000),
        _ => random.below(0x80),
    };
    let mut code = Vec::new();
    while code.len() < 0x1000 {
        let (opcode, operands) = OPCODES[random.below(OPCODES.len() as u64) as usize];
        code.extend(opcode.iter().map(|&byte| u64::from(byte)).chain((0..operands).map(|_| random.below(256))));
    }
    guest.put(CODE, 1, &code);
    for (start, count) in [(STACK - 0x100, 0x80), (DATA, 0x80)] {
        guest.put(start, 4, &(0..count).map(|_| plausible(random)).collect::<Vec<_>>());
    }
    let segments = [KERNEL_DATA, KERNEL_CODE_32, KERNEL_DATA].map(u64::from);
    guest.put(DATA + 0x48, 4, &segments[..random.below(4) as usize]);
    guest.put(DATA + 0x60, 4, &[0]);
    for selector in (FREE..0x80).step_by(8) {
        let (attributes, target) = (random.below(1 << 16) & 0xf0ff | 0x80, random.below(0x80) as u16);
        let kinds = [descriptor(DATA, 0xfff, attributes), descriptor(DATA, 0xff, 0xe9), gate(target, CODE, 0xec03)];
        guest.describe(selector, kinds[random.below(3) as usize]);
    }
    for vector in 0..=255 {
        let handler = CODE + random.below(0xf00);
        guest.handle(vector, handler, 0xee00);
        guest.put(4 * u64::from(vector), 4, &[handler]);
    }
    guest.cpu.registers.general[..4].fill_with(|| plausible(random));
    guest.cpu.registers.general[RSI] = DATA;
    guest
}

#[test]
fn random_guests_run_alike_in_every_way() {
    for seed in 0..300 {
        let random = &mut Random(seed);
        let guest = random_guest(random);
        let reference = Machine::new(&guest, Tier::Interpreter).run_to(STEPS);
        reference.assert_same(&Machine::new(&guest, Tier::EagerJit).run_to(STEPS), &format!("seed {seed} on the JIT"));
        let sliced = Machine::new(&guest, Tier::Interpreter).run_in_slices(STEPS, random, 3);
        reference.assert_same(&sliced, &format!("seed {seed} in slices"));
    }
}
