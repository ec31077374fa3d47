//! Direct boot, and descriptions that are refused.

use std::sync::Arc;

use iced_x86::code_asm::*;
use retake_machine::{Architecture, BootImages, Description, Input, Machine, Time};

use crate::guest::{self, kernel};
use crate::run::{Run, acpi_tables, numbers, peek, peek_number, small_pc};

fn boot_params(machine: &Machine) -> u64 {
    machine.x86_processor(0).unwrap().registers.general[6]
}

#[test]
fn the_kernel_finds_its_initrd_command_line_and_tables() {
    let images = BootImages { initrd: vec![7; 5000], command_line: "quiet".into(), ..kernel(|_| Ok(())) };
    let machine = Run::of(images).machine;
    let field = |offset| peek_number(&machine, boot_params(&machine) + offset, 4);
    assert_eq!(peek(&machine, field(0x228), 6), b"quiet\0");
    assert_eq!(peek(&machine, field(0x218), field(0x21c) as usize), [7; 5000]);
    assert_eq!(acpi_tables(&machine), ["FACP", "APIC", "HPET", "DSDT", "RSDT"]);
}

#[test]
fn memory_continues_above_4_gib() {
    let images = kernel(|guest| {
        // Maps the second large page to the last one in RAM.
        guest.mov(rax, cr3)?;
        for _ in 0..2 {
            guest.mov(rax, qword_ptr(rax))?;
            guest.and(rax, -4096)?;
        }
        guest.mov(rbx, 0x1_3fe0_0083u64)?;
        guest.mov(qword_ptr(rax + 8), rbx)?;
        guest.store(0x3f_fffc, 0x1234_5678)
    });
    let mut run = Run::new(Description { memory_mib: 4096, ..small_pc() }, images);
    let params = boot_params(&run.machine);
    let last_entry = params + 0x2d0 + 20 * (peek_number(&run.machine, params + 0x1e8, 1) - 1);
    assert_eq!(numbers(&peek(&run.machine, last_entry, 20), 8), [1 << 32, 1 << 30, 1]);
    run.finish();
    assert_eq!(peek_number(&run.machine, 0x1_3fff_fffc, 8), 0xffff_ffff_1234_5678);
}

#[test]
fn a_32_bit_kernel_starts_in_protected_mode() {
    let code = guest::assemble(32, 0x10_0000, |code| {
        code.mov(al, byte_ptr(esi + 0x202))?;
        code.mov(edx, 0x3f8)?;
        code.out(dx, al)?;
        code.mov(eax, 0x2000)?;
        code.mov(edx, 0x604)?;
        code.out(dx, ax)
    });
    let images = BootImages { kernel: guest::bz_image(&code, false), ..BootImages::default() };
    assert_eq!(Run::new(Description { architecture: Architecture::I386, ..small_pc() }, images).finish(), b"H");
}

#[test]
fn entropy_decides_the_kernel_seed_and_rdrand() {
    let console = |seed| {
        let images = kernel(|guest| {
            guest.mov(rax, qword_ptr(rsi + 0x250))?;
            guest.mov(rax, qword_ptr(rax + 16))?;
            guest.print(8)?;
            guest.rdrand(rax)?;
            guest.print(8)
        });
        numbers(&Run::of(images).apply(Input::Entropy { seed: [seed; 32] }).finish(), 8)
    };
    let (first, second) = (console(1), console(2));
    assert_eq!(first, console(1));
    assert!(first[0] != second[0] && first[1] != second[1] && first[0] != first[1]);
}

#[test]
fn what_cannot_boot_is_refused_by_name() {
    type Spoil = fn(&mut Description, &mut BootImages);
    let cases: [(Spoil, &str); 17] = [
        (|_, images| images.kernel = b"#!/bin/sh".to_vec(), "not a Linux bzImage"),
        (|_, images| images.kernel = b"\x7fELF".to_vec(), "an ELF file"),
        (|_, images| images.kernel = [&[0; 0x38][..], b"ARM\x64"].concat(), "for AArch64"),
        (|_, images| images.kernel.truncate(0x500), "cut short"),
        (|_, images| images.kernel[0x206] = 0, "too old"),
        (|_, images| images.kernel[0x258..0x264].fill(0xff), "do not fit"),
        (|_, images| images.kernel.clear(), "nothing to boot"),
        (|_, images| images.initrd = vec![0; 5 << 20], "takes 7 MiB"),
        (|_, images| images.command_line = "x".repeat(2048), "at most 2047"),
        (|_, images| images.firmware = vec![0; 1000], "multiple of 64 KiB"),
        (|pc, _| pc.architecture = Architecture::I386, "only 32 bits"),
        (|pc, _| pc.cpu = "z80".into(), "qemu64"),
        (|pc, _| pc.processors = 17, "1 to 16 processors"),
        (|pc, _| pc.serial_ports = 5, "four serial ports"),
        (|pc, _| pc.boot_order = "cz".into(), "boot order"),
        (|pc, _| pc.revision += 1, "revision"),
        (|pc, _| pc.step_cost = Time::ZERO, "a step must cost"),
    ];
    for (spoil, complaint) in cases {
        let (mut description, mut images) = (small_pc(), kernel(|_| Ok(())));
        spoil(&mut description, &mut images);
        let message = Machine::new(description, Arc::new(images)).err().expect(complaint).to_string();
        assert!(message.contains(complaint), "{message}");
    }
}
