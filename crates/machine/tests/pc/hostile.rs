//! Guests that try to make the machine panic or hang. Random ones are in `crates/retake/tests/fuzz`.

use iced_x86::code_asm::*;
use retake_machine::{Description, Step, Stop};

use crate::guest::kernel;
use crate::run::{Run, small_pc};

#[test]
fn every_port_can_be_read_and_written() {
    for value in [0x0404_0404u32, 0x8b8b_8b8b, u32::MAX] {
        let images = kernel(|guest| {
            // The port is kept in memory, so that the sweep goes on after each reset. Its odd address ignores A20.
            let next = dword_ptr(0x10_f000);
            let again = guest.here()?;
            guest.mov(edx, next)?;
            guest.inc(next)?;
            guest.in_(eax, dx)?;
            guest.in_(ax, dx)?;
            guest.in_(al, dx)?;
            guest.mov(eax, value)?;
            guest.out(dx, al)?;
            guest.out(dx, ax)?;
            guest.out(dx, eax)?;
            guest.cmp(next, 0x1_0000)?;
            guest.jb(again)?;
            guest.outb(0x92, &[2])?;
            guest.outl(0xcf8, 0x8000_0b40)?;
            guest.outl(0xcfc, 0x600)
        });
        let mut run = Run::new(Description { serial_ports: 4, processors: 2, ..small_pc() }, images);
        run.finish();
        assert_eq!(crate::run::peek_number(&run.machine, 0x10_f000, 4), 0x1_0000);
    }
}

#[test]
fn a_guest_that_keeps_clearing_its_screen_gives_the_host_a_turn() {
    let images = kernel(|guest| {
        let again = guest.here()?;
        // The Bochs display's width, height, depth and switch.
        for (register, value) in [(1, 640), (2, 480), (3, 32), (4, 1), (4, 0)] {
            for (port, word) in [(0x1ce, register), (0x1cf, value)] {
                guest.mov(edx, port)?;
                guest.mov(eax, word)?;
                guest.out(dx, ax)?;
            }
        }
        guest.jmp(again)
    });
    let mut machine = Run::new(Description { vga: true, ..small_pc() }, images).machine;
    assert_eq!(machine.run(Step(2000)), Stop::Output);
    assert!(machine.position() < Step(200));
}
