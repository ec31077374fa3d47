//! Booting from ROM.

use iced_x86::code_asm::*;
use retake_machine::{BootImages, Description, Input, Stop, Tier};

use crate::guest::{self, Asm};
use crate::run::{Run, acpi_tables, small_pc};

fn outb(code: &mut CodeAssembler, port: u32, value: u32) -> Asm {
    code.mov(dx, port)?;
    code.mov(al, value)?;
    code.out(dx, al)
}

fn print(code: &mut CodeAssembler, byte: AsmMemoryOperand) -> Asm {
    code.mov(al, byte)?;
    code.mov(dx, 0x3f8)?;
    code.out(dx, al)
}

/// The console of 64 KiB of firmware, otherwise all `R`, that runs `body` from its high alias.
fn console_of(body: impl FnOnce(&mut CodeAssembler) -> Asm) -> Vec<u8> {
    let mut firmware = guest::assemble(16, 0, |code| {
        body(code)?;
        outb(code, 0x64, 0xfe)
    });
    firmware.resize(0xfff0, b'R');
    // A near jump that wraps to the start.
    firmware.extend([0xe9, 0x0d, 0]);
    firmware.resize(0x1_0000, b'R');
    let description = Description { no_reboot: true, ..small_pc() };
    let mut run = Run::new(description, BootImages { firmware, ..BootImages::default() });
    assert!(matches!(run.go(1000), Stop::Shutdown(_)));
    run.check_replay(Tier::EagerJit, 20);
    run.console
}

#[test]
fn shadow_ram_takes_reads_and_writes_apart() {
    let console = console_of(|code| {
        code.mov(ax, 0xf000)?;
        code.mov(ds, ax)?;
        code.mov(eax, 0x8000_0058u32)?;
        code.mov(dx, 0xcf8)?;
        code.out(dx, eax)?;
        [(0x00, b'a'), (0x20, b'b'), (0x10, b'c'), (0x30, b'd')].into_iter().try_for_each(|(attributes, letter)| {
            outb(code, 0xcfd, attributes)?;
            code.mov(byte_ptr(0x8000), u32::from(letter))?;
            print(code, byte_ptr(0x8000))
        })
    });
    assert_eq!(console, b"RRbd");
}

#[test]
fn addresses_wrap_at_1_mib_while_a20_is_off() {
    let console = console_of(|code| {
        // The high alias of the firmware has bit 20 set, so this goes on in the low one.
        code.db(&[0xea, 5, 0, 0, 0xf0])?;
        code.mov(byte_ptr(0x500), u32::from(b'w'))?;
        code.mov(ax, 0xffff)?;
        code.mov(ds, ax)?;
        code.mov(byte_ptr(0x510), u32::from(b'h'))?;
        [(0x92, 0), (0x92, 2), (0x64, 0xdd), (0x64, 0xdf)].into_iter().try_for_each(|(port, value)| {
            outb(code, port, value)?;
            print(code, byte_ptr(0x510))
        })
    });
    assert_eq!(console, b"whwh");
}

#[test]
fn seabios_finds_the_machine_before_and_after_a_reset() {
    #[allow(clippy::disallowed_methods, reason = "the test is the host")]
    let firmware = std::fs::read("/usr/share/seabios/bios-256k.bin").expect("the seabios package is needed");
    let description = Description { memory_mib: 32, processors: 3, firmware_console: true, ..small_pc() };
    let mut run = Run::new(description, BootImages { firmware, ..BootImages::default() });
    for _ in 0..2 {
        let start = run.console.len();
        let console = |run: &Run| String::from_utf8_lossy(&run.console[start..]).into_owned();
        while !console(&run).contains("No bootable device") {
            assert!(run.go(100_000) == Stop::Limit && run.machine.position().0 < 100_000_000, "{}", console(&run));
        }
        assert_eq!(acpi_tables(&run.machine), ["FACP", "APIC", "HPET", "DSDT", "RSDT"]);
        run.apply(Input::Reset);
    }
    run.check_replay(Tier::Jit, 40);
}

#[test]
fn the_cmos_gives_the_memory_size_and_a_boot_order_that_holds_once() {
    let images = guest::kernel(|guest| {
        [0x3d, 0x38, 0x34, 0x35].into_iter().try_for_each(|index| {
            guest.outb(0x70, &[index])?;
            guest.inb(0x71)?;
            guest.print(1)
        })
    });
    let description =
        Description { memory_mib: 33, boot_order: "c".into(), boot_once: Some("dan".into()), ..small_pc() };
    let mut run = Run::new(description, images);
    run.finish();
    assert_eq!(run.apply(Input::Reset).finish(), [0x13, 0x40, 0x10, 0x01, 0x02, 0x00, 0x10, 0x01]);
}
