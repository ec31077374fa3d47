use retake_devices::vga::{Picture, Vga};
use retake_devices::{Address, Device, Time};

use crate::bench::{Bench, noise};

const SEQUENCER: u16 = 0x3c4;
const GRAPHICS: u16 = 0x3ce;
const CRTC: u16 = 0x3d4;
const STATUS: u16 = 0x3da;
const TEXT: u64 = 0xb_8000;
const PLANES: u64 = 0xa_0000;
const GREY: u32 = 0xaa_aaaa;
const BLUE: u32 = 0x00_00aa;
const GREEN: u32 = 0x00_aa00;
const RED: u32 = 0xaa_0000;
const WHITE: u32 = 0xff_ffff;

type Card = Bench<Vga>;

impl Card {
    fn in_text_mode() -> Card {
        let mut card = Bench::new(Vga::default());
        card.chip.set_up_as_firmware(&mut card.wires);
        card
    }

    /// 640 by 400, with a bit in each plane for each pixel.
    fn in_planar_mode() -> Card {
        let mut card = Card::in_text_mode();
        card.wires.ram.fill(0);
        card.program(SEQUENCER, &[(1, 0x01), (2, 0x0f), (4, 0x06)]);
        card.program(GRAPHICS, &[(5, 0x00), (6, 0x05)]);
        card.program(CRTC, &[(0x09, 0x40), (0x14, 0x00), (0x17, 0xe3)]);
        card.set_attributes(&[(0x10, 0x01), (0x13, 0x00)]);
        card
    }

    fn program(&mut self, port: u16, registers: &[(u8, u8)]) {
        for &(index, value) in registers {
            self.write(Address::Port(port), 2, u16::from_le_bytes([index, value]).into());
        }
    }

    fn set_attributes(&mut self, registers: &[(u8, u8)]) {
        self.inb(STATUS);
        registers.iter().for_each(|&(index, value)| self.outb(0x3c0, &[index | 0x20, value]));
    }

    fn set_dispi(&mut self, registers: &[(u64, u64)]) {
        for &(index, value) in registers {
            self.write(Address::Port(0x1ce), 2, index);
            self.write(Address::Port(0x1cf), 2, value);
        }
    }

    fn dispi(&mut self, index: u64) -> u64 {
        self.read(Address::Bar { index: 2, offset: 0x500 + 2 * index }, 2)
    }

    fn poke(&mut self, address: u64, bytes: &[u8]) {
        (address..).zip(bytes).for_each(|(at, &byte)| self.write(Address::Memory(at), 1, byte.into()));
    }

    fn peek(&mut self, address: u64) -> u8 {
        self.read(Address::Memory(address), 1) as u8
    }

    fn planes(&mut self, address: u64) -> [u8; 4] {
        [0, 1, 2, 3].map(|plane| {
            self.program(GRAPHICS, &[(4, plane)]);
            self.peek(address)
        })
    }

    fn picture(&self) -> Picture {
        self.chip.picture(self.wires.ram[..].try_into().unwrap(), self.wires.now)
    }

    fn pixels<const COUNT: usize>(&self, x: usize, y: usize) -> [u32; COUNT] {
        let picture = self.picture();
        picture.pixels[y * picture.width + x..][..COUNT].try_into().unwrap()
    }
}

#[test]
fn text_has_its_colours_and_joins_lines() {
    let mut card = Card::in_text_mode();
    // A half block in red on blue, and a medium shade, whose ninth column stays empty.
    card.poke(TEXT + 160, &[0xde, 0x14, 0xb2, 0x0f]);
    assert_eq!((card.picture().width, card.picture().height), (720, 400));
    assert_eq!(card.pixels(0, 16), [BLUE, BLUE, BLUE, BLUE, RED, RED, RED, RED, RED]);
    assert!((16..32).all(|y| card.pixels::<8>(9, y).contains(&WHITE) && card.pixels(17, y) == [0]));
    assert_eq!(card.read(Address::Memory(TEXT + 160), 4), 0x0fb2_14de);
    assert_eq!(card.peek(PLANES), 0xff);
}

#[test]
fn the_cursor_and_text_blink_with_virtual_time() {
    let mut card = Card::in_text_mode();
    card.poke(TEXT + 2, &[0xdb, 0x82]);
    let mut at = |millis| {
        card.run_to(Time::from_millis(millis));
        [card.pixels::<1>(0, 13)[0], card.pixels::<1>(9, 0)[0]]
    };
    assert_eq!([at(0), at(150), at(250), at(400)], [[GREY, GREEN], [0, GREEN], [GREY, 0], [0, 0]]);
    card.run_to(Time::from_millis(500));
    card.program(CRTC, &[(0x0a, 0x2d)]);
    assert_eq!(card.pixels(0, 13), [0]);
    // Without blinking, the attribute's top bit brightens the background.
    card.set_attributes(&[(0x10, 0x04)]);
    card.poke(TEXT + 2, &[b' ', 0xf0]);
    assert_eq!(card.pixels(9, 0), [WHITE]);
}

#[test]
fn a_second_font_can_be_loaded() {
    let mut card = Card::in_text_mode();
    card.poke(TEXT, &[b' ', 0x0f, b' ', 0x07]);
    card.program(SEQUENCER, &[(2, 0x04), (4, 0x06), (3, 0b10_0100)]);
    card.program(GRAPHICS, &[(5, 0x00), (6, 0x04)]);
    card.poke(PLANES + 0x6000 + 32 * u64::from(b' '), &[0x80]);
    assert_eq!((card.pixels(0, 0), card.pixels(9, 0)), ([WHITE, 0], [0, 0]));
}

#[test]
fn the_crt_controller_can_be_set_up_before_its_ports_move() {
    let mut card = Card::in_text_mode();
    card.program(0x3b4, &[(0x13, 0x50)]);
    assert_eq!([card.inb(0x3b5), card.inb(0x3d5)], [0xff, 0x50]);
    card.outb(0x3c2, &[0x66]);
    assert_eq!([card.inb(0x3b5), card.inb(0x3d5)], [0x50, 0xff]);
}

#[test]
fn the_write_modes_combine_data_with_the_latches() {
    let mut card = Card::in_planar_mode();
    card.wires.ram[..4].copy_from_slice(&[0x11, 0x22, 0x44, 0x88]);
    let mut write = |registers: &[(u8, u8)], value| {
        card.program(GRAPHICS, &[(0, 0), (1, 0), (3, 0), (5, 0), (8, 0xff)]);
        card.peek(PLANES);
        card.program(GRAPHICS, registers);
        card.poke(PLANES + 1, &[value]);
        card.planes(PLANES + 1)
    };
    assert_eq!(write(&[(3, 1)], 0x03), [0x81; 4]);
    assert_eq!(write(&[(0, 0b0001), (1, 0b0011), (8, 0xf0)], 0x5a), [0xf1, 0x02, 0x54, 0x58]);
    assert_eq!(write(&[(3, 0x08)], 0x0f), [0x01, 0x02, 0x04, 0x08]);
    assert_eq!(write(&[(3, 0x10)], 0x0f), [0x1f, 0x2f, 0x4f, 0x8f]);
    assert_eq!(write(&[(3, 0x18)], 0xff), [0xee, 0xdd, 0xbb, 0x77]);
    assert_eq!(write(&[(5, 1), (8, 0)], 0xff), [0x11, 0x22, 0x44, 0x88]);
    assert_eq!(write(&[(5, 2), (8, 0x0f)], 0b0110), [0x10, 0x2f, 0x4f, 0x80]);
    assert_eq!(write(&[(5, 3), (0, 0b1000), (3, 4), (8, 0x3f)], 0x0f), [0x01, 0x02, 0x44, 0xb8]);
}

#[test]
fn planes_make_colours_that_can_be_compared() {
    let mut card = Card::in_planar_mode();
    for (plane, dots) in [(1, 0b1001_0000), (2, 0b0101_0000), (4, 0b0011_0000)] {
        card.program(SEQUENCER, &[(2, plane)]);
        card.poke(PLANES + 80, &[dots]);
    }
    assert_eq!(card.pixels(0, 1), [BLUE, GREEN, RED, GREY, 0]);
    card.program(GRAPHICS, &[(5, 0x08), (2, 0b0010)]);
    assert_eq!(card.peek(PLANES + 80), 0b0100_0000);
    card.program(GRAPHICS, &[(7, 0b0010)]);
    assert_eq!(card.peek(PLANES + 80), 0b0101_0000);
    card.set_attributes(&[(0x12, 0b0001), (0x01, 0x3f)]);
    assert_eq!(card.pixels(0, 1), [WHITE, 0, 0, WHITE]);
}

#[test]
fn the_screen_scrolls_pans_and_splits() {
    let mut card = Card::in_planar_mode();
    card.poke(PLANES, &[0x80]);
    card.poke(PLANES + 0x105, &[0x10]);
    card.program(CRTC, &[(0x0c, 0x01), (0x0d, 0x05), (0x18, 99), (0x07, 0x0f), (0x09, 0x00)]);
    card.set_attributes(&[(0x13, 3), (0x10, 0x21)]);
    assert_eq!([0, 99, 100].map(|y| card.pixels(0, y)), [[WHITE, 0], [0, 0], [WHITE, 0]]);
    // The timing registers are protected, but for the line compare's bit.
    assert_eq!(card.picture().height, 400);
}

#[test]
fn chain_4_and_unchained_modes_show_256_colours() {
    let mut card = Card::in_planar_mode();
    card.program(SEQUENCER, &[(4, 0x0e)]);
    card.program(GRAPHICS, &[(5, 0x40)]);
    card.program(CRTC, &[(0x09, 0x41), (0x14, 0x40), (0x17, 0xa3)]);
    card.outb(0x3c8, &[200]);
    card.outb(0x3c9, &[0x3f, 0, 0x2a, 0, 0x3f, 0]);
    card.poke(PLANES + 320 * 199 + 317, &[200, 201]);
    assert_eq!(card.pixels(632, 399), [0, 0, 0xff_00aa, 0xff_00aa, 0x00_ff00, 0x00_ff00, 0, 0]);
    card.outb(0x3c7, &[200]);
    assert_eq!([0; 5].map(|_| card.inb(0x3c9)), [0x3f, 0, 0x2a, 0, 0x3f]);

    card.program(SEQUENCER, &[(4, 0x06), (2, 0b0010)]);
    card.program(CRTC, &[(0x14, 0x00), (0x17, 0xe3)]);
    card.poke(PLANES + 81, &[201]);
    assert_eq!(card.pixels(9, 2), [0, 0x00_ff00, 0x00_ff00, 0]);
}

#[test]
fn cga_graphics_interleave_their_lines() {
    let mut card = Card::in_planar_mode();
    card.program(SEQUENCER, &[(1, 0x09), (2, 0x03), (4, 0x02)]);
    card.program(GRAPHICS, &[(5, 0x30), (6, 0x0f)]);
    card.program(CRTC, &[(0x11, 0x0e), (0x01, 39), (0x09, 0xc1), (0x13, 20), (0x17, 0xa2)]);
    card.poke(TEXT + 81, &[0b0110_0000]);
    card.poke(TEXT + 0x2000, &[0b1000_0000]);
    assert_eq!((card.picture().width, card.pixels(0, 3)), (640, [GREEN, GREEN, 0]));
    assert_eq!(card.pixels(7, 4), [0, BLUE, BLUE, GREEN, GREEN, 0]);
}

#[test]
fn the_retrace_comes_70_times_a_second_in_text_and_60_otherwise() {
    let mut extended = Card::in_text_mode();
    extended.set_dispi(&[(4, 1)]);
    let mut unset = Bench::new(Vga::default());
    unset.outb(0x3c2, &[1]);
    for (mut card, expected) in [(Card::in_text_mode(), 70), (extended, 60), (unset, 60)] {
        let statuses: Vec<u8> = (0..100_000)
            .map(|_| {
                card.pass(Time::from_micros(10));
                card.inb(STATUS)
            })
            .collect();
        assert_eq!(statuses.windows(2).filter(|pair| pair[1] & !pair[0] & 8 != 0).count(), expected);
        assert!((65_000..80_000).contains(&statuses.iter().filter(|&&status| status == 0).count()));
    }
}

#[test]
fn extended_modes_show_each_depth() {
    let formats: [(u64, &[u8]); 6] = [
        (4, &[0x00, 0x00, 0x80, 0x00]),
        (8, &[4]),
        (15, &[0x00, 0x7c]),
        (16, &[0x00, 0xf8]),
        (24, &[0, 0, 0xff]),
        (32, &[0, 0, 0xff, 0x55]),
    ];
    for (depth, red) in formats {
        let mut card = Card::in_text_mode();
        card.set_dispi(&[(3, depth), (1, 800), (2, 600), (4, 0x41), (6, 1024), (9, 700)]);
        let line = 1024 * depth.next_multiple_of(4) as usize / 8;
        card.wires.ram[line * 1299..][..red.len()].copy_from_slice(red);
        assert_eq!((card.picture().width, card.picture().height), (800, 600));
        assert_eq!(card.pixels(0, 599), [if depth <= 8 { RED } else { 0xff_0000 }, 0], "{depth} bits");
        assert_eq!(card.dispi(7), ((16 << 20) / line) as u64);
    }
}

#[test]
fn extended_modes_have_banks_and_tell_their_limits() {
    let mut card = Card::in_text_mode();
    card.set_dispi(&[(4, 2)]);
    assert_eq!([0, 1, 3, 10].map(|index| card.dispi(index)), [0xb0c5, 4096, 32, 256]);
    card.set_dispi(&[(3, 32), (1, 1024), (2, 768), (4, 1), (5, 2)]);
    card.write(Address::Memory(PLANES + 4), 4, 0x12_3456);
    assert_eq!(card.picture().pixels.iter().position(|&pixel| pixel != 0), Some(32 * 1024 + 1));
    assert_eq!(card.read(Address::Memory(PLANES + 4), 4), 0x12_3456);
    card.set_dispi(&[(4, 0), (4, 0x81)]);
    assert_eq!(card.pixels(1, 32), [0x12_3456]);
    // Blanking through the BAR's copy of the ports.
    card.write(Address::Bar { index: 2, offset: 0x400 }, 1, 0);
    assert_eq!(card.pixels(1, 32), [0]);
}

#[test]
fn any_registers_give_a_picture() {
    let (mut card, mut random) = (Card::in_text_mode(), noise());
    for round in 0..60 {
        for _ in 0..400 {
            let size = 1 << (random() % 3);
            let address = match random() % 4 {
                0 => Address::Memory(PLANES + random() % 0x2_0000),
                1 => Address::Bar { index: 2, offset: 0x500 + random() % 0x20 },
                _ => Address::Port(0x3c0 + random() as u16 % 0x20),
            };
            card.read(address, size);
            card.write(address, size, random() & if random().is_multiple_of(2) { 0xff1f } else { u64::MAX });
        }
        card.set_dispi(&[(4, 0x80 | u64::from(round % 4 == 0))]);
        card.outb(0x3c2, &[1]);
        card.set_attributes(&[(0x11, 0)]);
        card.program(SEQUENCER, &[(1, random() as u8 & 0x1f)]);
        let picture = card.picture();
        assert!(picture.pixels.len() == picture.width * picture.height && picture.width.max(picture.height) <= 4608);
        assert!(picture.pixels.iter().all(|pixel| pixel >> 24 == 0));
    }
}
