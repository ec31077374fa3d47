//! The controller's Marvell 88E1011 PHY, whose negotiation of a gigabit at full duplex takes no time.

use serde::{Deserialize, Serialize};

pub const ADDRESS: u32 = 1;

const CONTROL: usize = 0;
const CONTROL_RESTART: u16 = 1 << 9;
const CONTROL_LOOPBACK: u16 = 1 << 14;
const CONTROL_RESET: u16 = 1 << 15;

/// Number, value at reset, and whether it can be written.
const TABLE: [(usize, u16, bool); 14] = [
    (CONTROL, 0x1140, true),
    (1, 0x796d, false),  // Status: link up, negotiation complete
    (2, 0x0141, false),  // Identifier
    (3, 0x0c20, false),  // Identifier
    (4, 0x0de1, true),   // Advertisement
    (5, 0x45e1, false),  // Link partner's abilities
    (6, 0x0001, false),  // Expansion
    (9, 0x0e00, true),   // 1000BASE-T control
    (10, 0x3c00, false), // 1000BASE-T status
    (15, 0x3000, false), // Extended status
    (16, 0x0360, true),  // Specific control
    (17, 0xac00, false), // Specific status: resolved to a gigabit at full duplex
    (18, 0x0000, true),  // Interrupt enable
    (20, 0x0d60, true),  // Extended specific control
];

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Phy([u16; 32]);

impl Default for Phy {
    fn default() -> Phy {
        let mut registers = [0; 32];
        TABLE.iter().for_each(|&(number, value, _)| registers[number] = value);
        Phy(registers)
    }
}

impl Phy {
    pub fn read(&self, register: u32) -> u16 {
        self.0[register as usize % 32]
    }

    /// Says whether the link was negotiated anew.
    pub fn write(&mut self, register: u32, value: u16) -> bool {
        let register = register as usize % 32;
        let commands = if register == CONTROL { value & (CONTROL_RESTART | CONTROL_RESET) } else { 0 };
        if TABLE.iter().any(|&(number, _, writable)| number == register && writable) {
            self.0[register] = value & !commands;
        }
        commands != 0
    }

    pub fn loops_back(&self) -> bool {
        self.0[CONTROL] & CONTROL_LOOPBACK != 0
    }
}
