//! The PC's two cascaded 8259A interrupt controllers, with the PIIX's edge/level control registers.
//!
//! As in the PIIX, the cascade is fixed on IRQ 2 and only 8086 mode exists. An edge stays latched when its line falls.

use serde::{Deserialize, Serialize};

pub const MASTER_PORT: u16 = 0x20;
pub const SLAVE_PORT: u16 = 0xa0;
pub const ELCR_PORT: u16 = 0x4d0;

const CASCADE: u8 = 2;
const SPURIOUS: u8 = 7;
/// IRQ 0, 1, 2, 8 and 13 are always edge-triggered.
const ELCR_WRITABLE: [u8; 2] = [0xf8, 0xde];

const ICW1: u8 = 1 << 4;
const ICW1_IC4: u8 = 1 << 0;
const ICW1_SNGL: u8 = 1 << 1;
const ICW4_AEOI: u8 = 1 << 1;
const ICW4_SFNM: u8 = 1 << 4;
const OCW2_EOI: u8 = 1 << 5;
const OCW2_SPECIFIC: u8 = 1 << 6;
const OCW2_ROTATE: u8 = 1 << 7;
const OCW3: u8 = 1 << 3;
const OCW3_RIS: u8 = 1 << 0;
const OCW3_RR: u8 = 1 << 1;
const OCW3_POLL: u8 = 1 << 2;
const OCW3_SMM: u8 = 1 << 5;
const OCW3_ESMM: u8 = 1 << 6;

/// What the next write to the data port is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Expected {
    #[default]
    Mask,
    Icw2,
    Icw3,
    Icw4,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Chip {
    lines: u8,
    edges: u8,
    isr: u8,
    imr: u8,
    elcr: u8,
    icw1: u8,
    icw4: u8,
    vector_base: u8,
    highest_priority: u8,
    expected: Expected,
    read_isr: bool,
    poll: bool,
    special_mask: bool,
    rotate_on_auto_eoi: bool,
}

impl Chip {
    fn irr(&self) -> u8 {
        self.edges & !self.elcr | self.lines & self.elcr
    }

    fn set_line(&mut self, line: u8, level: bool) {
        let bit = 1 << line;
        if level {
            self.edges |= bit & !self.lines & !self.elcr;
            self.lines |= bit;
        } else {
            self.lines &= !bit;
        }
    }

    /// The place in the order of priority of the best line in `set`, or 8.
    fn rank(&self, set: u8) -> u8 {
        set.rotate_right(self.highest_priority.into()).trailing_zeros() as u8
    }

    fn line_at(&self, rank: u8) -> u8 {
        rank.wrapping_add(self.highest_priority) % 8
    }

    fn unmasked_isr(&self) -> u8 {
        if self.special_mask { self.isr & !self.imr } else { self.isr }
    }

    /// `cascade` is the line of a slave, as a bit, and `cascade_level` the slave's output.
    fn pending(&self, cascade: u8, cascade_level: bool) -> Option<u8> {
        let requests = self.irr() | if cascade_level { cascade } else { 0 };
        let requested = self.rank(requests & !self.imr);
        let nested = self.icw4 & ICW4_SFNM != 0 && 1 << self.line_at(requested) == cascade;
        let in_service = self.unmasked_isr() & !if nested { cascade } else { 0 };
        (requested < self.rank(in_service)).then(|| self.line_at(requested))
    }

    fn acknowledge(&mut self, line: u8) {
        self.edges &= !(1 << line);
        if self.icw4 & ICW4_AEOI == 0 {
            self.isr |= 1 << line;
        } else if self.rotate_on_auto_eoi {
            self.highest_priority = (line + 1) % 8;
        }
    }

    fn write_command(&mut self, value: u8) {
        if value & ICW1 != 0 {
            let (lines, elcr) = (self.lines, self.elcr);
            *self = Chip { lines, elcr, icw1: value, expected: Expected::Icw2, ..Chip::default() };
        } else if value & OCW3 != 0 {
            self.poll = value & OCW3_POLL != 0;
            if value & OCW3_RR != 0 {
                self.read_isr = value & OCW3_RIS != 0;
            }
            if value & OCW3_ESMM != 0 {
                self.special_mask = value & OCW3_SMM != 0;
            }
        } else if value & (OCW2_SPECIFIC | OCW2_EOI) == 0 {
            self.rotate_on_auto_eoi = value & OCW2_ROTATE != 0;
        } else {
            let line = match self.rank(self.unmasked_isr()) {
                _ if value & OCW2_SPECIFIC != 0 => value & 7,
                8 => return,
                rank => self.line_at(rank),
            };
            if value & OCW2_EOI != 0 {
                self.isr &= !(1 << line);
            }
            if value & OCW2_ROTATE != 0 {
                self.highest_priority = (line + 1) % 8;
            }
        }
    }

    fn write_data(&mut self, value: u8) {
        match self.expected {
            Expected::Mask => self.imr = value,
            Expected::Icw2 => self.vector_base = value & !7,
            Expected::Icw3 => {}
            Expected::Icw4 => self.icw4 = value,
        }
        self.expected = match self.expected {
            Expected::Icw2 if self.icw1 & ICW1_SNGL == 0 => Expected::Icw3,
            Expected::Icw2 | Expected::Icw3 if self.icw1 & ICW1_IC4 != 0 => Expected::Icw4,
            _ => Expected::Mask,
        };
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pics {
    master: Chip,
    slave: Chip,
}

impl Pics {
    pub fn decodes(port: u16) -> bool {
        matches!(port & !1, MASTER_PORT | SLAVE_PORT | ELCR_PORT)
    }

    pub fn set_line(&mut self, irq: u8, level: bool) {
        if irq != CASCADE {
            self.chip(irq >= 8).set_line(irq % 8, level);
        }
    }

    /// The master's INT output.
    pub fn interrupt(&self) -> bool {
        self.pending(false).is_some()
    }

    /// The interrupt acknowledge cycle, which gives a vector.
    pub fn acknowledge(&mut self) -> u8 {
        match self.take(false) {
            Some(CASCADE) => self.take(true).unwrap_or(SPURIOUS) | self.slave.vector_base,
            line => line.unwrap_or(SPURIOUS) | self.master.vector_base,
        }
    }

    pub fn read(&mut self, port: u16) -> u8 {
        if port & !1 == ELCR_PORT {
            return self.chip(port != ELCR_PORT).elcr;
        }
        let slave = port & !1 == SLAVE_PORT;
        if std::mem::take(&mut self.chip(slave).poll) {
            return self.take(slave).map_or(0, |line| 0x80 | line);
        }
        let cascade = u8::from(!slave && self.pending(true).is_some()) << CASCADE;
        let chip = self.chip(slave);
        match port & 1 {
            0 if chip.read_isr => chip.isr,
            0 => chip.irr() | cascade,
            _ => chip.imr,
        }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        let odd = port & 1 != 0;
        match port & !1 {
            ELCR_PORT => self.chip(odd).elcr = value & ELCR_WRITABLE[usize::from(odd)],
            base if odd => self.chip(base == SLAVE_PORT).write_data(value),
            base => self.chip(base == SLAVE_PORT).write_command(value),
        }
    }

    fn chip(&mut self, slave: bool) -> &mut Chip {
        if slave { &mut self.slave } else { &mut self.master }
    }

    fn pending(&self, slave: bool) -> Option<u8> {
        let of_slave = self.slave.pending(0, false);
        if slave { of_slave } else { self.master.pending(1 << CASCADE, of_slave.is_some()) }
    }

    fn take(&mut self, slave: bool) -> Option<u8> {
        let line = self.pending(slave)?;
        self.chip(slave).acknowledge(line);
        Some(line)
    }
}
