//! Random firmware, which is the only guest that meets fw_cfg and runs from the ROM and its shadow.

use iced_x86::code_asm::*;
use retake_machine::{Architecture, BootImages, Description, Machine, Step};

use super::{describe, drivers, puppet};
use crate::Random;
use crate::guests::x86::assemble;
use crate::guests::{differences, put, run_to};

const ROM_BYTES: usize = 128 << 10;
const FW_CFG: u32 = 0x510;
const PCI_ADDRESS: u32 = 0xcf8;
/// The host bridge's registers that choose between the ROM and its shadow.
const SHADOW_CONTROL: u32 = 0x8000_0058;

fn out(asm: &mut CodeAssembler, port: u32, bytes: u8, value: u64) -> Result<(), IcedError> {
    asm.mov(dx, port)?;
    asm.mov(eax, value as u32)?;
    match bytes {
        1 => asm.out(dx, al),
        2 => asm.out(dx, ax),
        _ => asm.out(dx, eax),
    }
}

fn deed(asm: &mut CodeAssembler, random: &mut Random) -> Result<(), IcedError> {
    match random.below(40) {
        0 => out(asm, random.pick(&[0x92, 0xcf9]), 1, random.bits()),
        1 | 2 => {
            out(asm, PCI_ADDRESS, 4, u64::from(SHADOW_CONTROL) + 4 * random.below(2))?;
            out(asm, PCI_ADDRESS + 4, 4, random.bits())
        }
        3..16 => {
            let (item, any) = (random.below(0x28), random.number());
            out(
                asm,
                FW_CFG + u32::from(random.one_in(8)),
                random.pick(&[2, 2, 2, 1, 4]),
                random.pick(&[item, item, any]),
            )
        }
        // An item's bytes go to RAM, to the screen, or under the ROM.
        _ => {
            asm.mov(ax, random.pick(&[0x1000, 0xb800, 0xc000, 0xe000, 0xf000, 0xffff]))?;
            asm.mov(es, ax)?;
            asm.mov(cx, random.size(500) as u32)?;
            asm.mov(dx, FW_CFG + u32::from(!random.one_in(8)))?;
            if random.one_in(8) { asm.rep().insd() } else { asm.rep().insb() }
        }
    }
}

pub fn boot(random: &mut Random) -> bool {
    let code =
        assemble(16, 0, |asm| (0..20 + random.size(200)).try_for_each(|_| deed(asm, random)).and_then(|()| asm.hlt()));
    let mut firmware = vec![0xf4; ROM_BYTES];
    put(&mut firmware, ROM_BYTES as u64 - 0x1_0000, &code);
    // JMP F000:0000
    put(&mut firmware, ROM_BYTES as u64 - 16, &[0xea, 0, 0, 0, 0xf0]);
    let mut plugged = drivers(Architecture::X86_64);
    plugged.retain(|_| random.one_in(2));
    let (processors, boot_menu) = (1 + random.below(4) as u32, random.one_in(2));
    let description = Description { processors, boot_menu, ..describe(Architecture::X86_64, &plugged) };
    let mut machine = Machine::new(description, BootImages { firmware, ..BootImages::default() }.into()).unwrap();
    let before = machine.hash();
    run_to(&mut machine, Step(random.below(2000)));
    let mut copy = puppet::copy_of(&machine);
    [&mut machine, &mut copy].into_iter().for_each(|machine| drop(run_to(machine, Step(4000))));
    assert_eq!(differences(&mut machine, &mut copy), [""; 0], "a restored machine goes another way");
    machine.hash().parts["fw_cfg"] != before.parts["fw_cfg"]
}
