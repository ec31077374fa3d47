//! Assembles 64-bit guests, and wraps them as bzImages.

use std::ops::{Deref, DerefMut};

use iced_x86::code_asm::*;
use retake_machine::BootImages;

pub type Asm = Result<(), IcedError>;

pub const LOCAL_APIC: u64 = 0xfee0_0000;
pub const IO_APIC: u64 = 0xfec0_0000;
pub const COM1: u16 = 0x3f8;

const ENTRY: u64 = 0x10_0200;
const IDT: u32 = 0x3_0000;

/// The helpers use RAX, RDX and R15.
pub struct Guest(CodeAssembler);

impl Deref for Guest {
    type Target = CodeAssembler;

    fn deref(&self) -> &CodeAssembler {
        &self.0
    }
}

impl DerefMut for Guest {
    fn deref_mut(&mut self) -> &mut CodeAssembler {
        &mut self.0
    }
}

/// A kernel that runs `body` and then powers off.
pub fn kernel(body: impl FnOnce(&mut Guest) -> Asm) -> BootImages {
    let mut guest = Guest(CodeAssembler::new(64).unwrap());
    guest.load_idt().and_then(|()| body(&mut guest)).and_then(|()| guest.power_off()).unwrap();
    BootImages { kernel: bz_image(&guest.assemble(ENTRY).unwrap(), true), ..BootImages::default() }
}

pub fn bz_image(code: &[u8], is_64_bit: bool) -> Vec<u8> {
    let mut image = vec![0; if is_64_bit { 0x600 } else { 0x400 }];
    image.extend(code);
    let paragraphs = (image.len() as u32 - 0x400) / 16;
    let fields: [(usize, &[u8]); 8] = [
        (0x1f1, &[1]),
        (0x1f4, &paragraphs.to_le_bytes()),
        (0x200, b"\xeb\x6aHdrS\x0f\x02"),
        (0x211, &[1]),
        (0x22c, &0x7fff_ffffu32.to_le_bytes()),
        (0x236, &[is_64_bit.into()]),
        (0x238, &2047u32.to_le_bytes()),
        (0x260, &0x1_0000u32.to_le_bytes()),
    ];
    for (offset, bytes) in fields {
        image[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    image
}

impl Guest {
    pub fn load_idt(&mut self) -> Asm {
        self.store(u64::from(IDT) - 16, IDT << 16 | 0xfff)?;
        self.store(u64::from(IDT) - 12, IDT >> 16)?;
        self.lidt(ptr(u64::from(IDT) - 16))
    }

    pub fn here(&mut self) -> Result<CodeLabel, IcedError> {
        let mut label = self.create_label();
        self.set_label(&mut label)?;
        self.nop()?;
        Ok(label)
    }

    pub fn outb(&mut self, port: u16, bytes: &[u8]) -> Asm {
        self.mov(edx, u32::from(port))?;
        bytes.iter().try_for_each(|&byte| self.mov(al, u32::from(byte)).and_then(|()| self.out(dx, al)))
    }

    pub fn outl(&mut self, port: u16, value: u32) -> Asm {
        self.mov(edx, u32::from(port))?;
        self.mov(eax, value)?;
        self.out(dx, eax)
    }

    pub fn inb(&mut self, port: u16) -> Asm {
        self.mov(edx, u32::from(port))?;
        self.in_(al, dx)
    }

    pub fn store(&mut self, address: u64, value: u32) -> Asm {
        self.mov(r15, address)?;
        self.mov(dword_ptr(r15), value)
    }

    pub fn load(&mut self, address: u64) -> Asm {
        self.mov(r15, address)?;
        self.mov(eax, dword_ptr(r15))
    }

    /// Sends the low bytes of RAX to the serial port.
    pub fn print(&mut self, bytes: usize) -> Asm {
        self.mov(edx, u32::from(COM1))?;
        (0..bytes).try_for_each(|_| self.out(dx, al).and_then(|()| self.shr(rax, 8)))
    }

    pub fn power_off(&mut self) -> Asm {
        self.outb(0x605, &[0x20])
    }

    /// Runs `body` `count` times, with the count in R14.
    pub fn repeat(&mut self, count: u32, body: impl FnOnce(&mut Guest) -> Asm) -> Asm {
        self.mov(r14d, count)?;
        let again = self.here()?;
        body(self)?;
        self.dec(r14d)?;
        self.jnz(again)
    }

    pub fn await_interrupts(&mut self, count: u32) -> Asm {
        self.repeat(count, |guest| {
            guest.sti()?;
            guest.hlt()?;
            guest.cli()
        })
    }

    /// Assembles `body` out of the way, and puts its address in RAX.
    pub fn aside(&mut self, body: impl FnOnce(&mut Guest) -> Asm) -> Asm {
        let mut after = self.create_label();
        self.jmp(after)?;
        let start = self.here()?;
        body(self)?;
        self.set_label(&mut after)?;
        self.lea(rax, ptr(start))
    }

    pub fn on_interrupt(&mut self, vector: u8, handler: impl FnOnce(&mut Guest) -> Asm) -> Asm {
        self.aside(|guest| {
            [rax, rdx, r15].into_iter().try_for_each(|register| guest.push(register))?;
            handler(guest)?;
            [r15, rdx, rax].into_iter().try_for_each(|register| guest.pop(register))?;
            guest.iretq()
        })?;
        let gate = u64::from(IDT) + 16 * u64::from(vector);
        self.store(gate + 2, 0x8e00_0010)?;
        self.mov(word_ptr(gate), ax)?;
        self.shr(eax, 16)?;
        self.mov(word_ptr(gate + 6), ax)
    }

    /// Sends an I/O APIC pin to the first processor, with `handler` and then an EOI.
    pub fn on_pin(&mut self, pin: u8, level_triggered: bool, handler: impl FnOnce(&mut Guest) -> Asm) -> Asm {
        self.on_apic_interrupt(0x40 + pin, handler)?;
        self.store(IO_APIC, 0x10 + 2 * u32::from(pin))?;
        self.store(IO_APIC + 0x10, u32::from(level_triggered) << 15 | (0x40 + u32::from(pin)))
    }

    pub fn on_apic_interrupt(&mut self, vector: u8, handler: impl FnOnce(&mut Guest) -> Asm) -> Asm {
        self.on_interrupt(vector, |guest| handler(guest).and_then(|()| guest.store(LOCAL_APIC + 0xb0, 0)))
    }

    /// Makes the PIT interrupt every `ticks`.
    pub fn start_pit(&mut self, ticks: u16) -> Asm {
        self.outb(0x43, &[0x34])?;
        self.outb(0x40, &ticks.to_le_bytes())
    }

    /// Starts the other processors in real mode, on `code`.
    pub fn start_others(&mut self, code: &[u8]) -> Asm {
        for (address, chunk) in (0x5000..).step_by(4).zip(code.chunks(4)) {
            self.store(address, chunk.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))?;
        }
        [0xc_4500, 0xc_4605, 0xc_4605].into_iter().try_for_each(|command| self.store(LOCAL_APIC + 0x300, command))
    }
}

pub fn assemble(bits: u32, origin: u64, body: impl FnOnce(&mut CodeAssembler) -> Asm) -> Vec<u8> {
    let mut assembler = CodeAssembler::new(bits).unwrap();
    body(&mut assembler).unwrap();
    assembler.assemble(origin).unwrap()
}
