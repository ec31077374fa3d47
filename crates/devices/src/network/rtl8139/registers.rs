//! The RTL8139C+'s registers, under the data sheet's names.

use serde::{Deserialize, Serialize};

pub const IDR0: u8 = 0x00;
pub const MAR0: u8 = 0x08;
pub const TSD0: u8 = 0x10;
pub const TSAD0: u8 = 0x20;
/// In C+ mode these three take the place of the transmit status and address registers.
pub const DTCCR: u8 = 0x10;
pub const TNPDS: u8 = 0x20;
pub const THPDS: u8 = 0x28;
pub const RBSTART: u8 = 0x30;
pub const CR: u8 = 0x37;
pub const CAPR: u8 = 0x38;
pub const CBR: u8 = 0x3a;
pub const IMR: u8 = 0x3c;
pub const ISR: u8 = 0x3e;
pub const TCR: u8 = 0x40;
pub const RCR: u8 = 0x44;
pub const TCTR: u8 = 0x48;
pub const CR9346: u8 = 0x50;
pub const CONFIG1: u8 = 0x52;
pub const TIMER_INT: u8 = 0x54;
pub const MSR: u8 = 0x58;
pub const CONFIG3: u8 = 0x59;
pub const MULINT: u8 = 0x5c;
pub const RERID: u8 = 0x5e;
pub const TSAD: u8 = 0x60;
pub const BMCR: u8 = 0x62;
pub const BMSR: u8 = 0x64;
pub const ANAR: u8 = 0x66;
pub const ANLPAR: u8 = 0x68;
pub const ANER: u8 = 0x6a;
pub const CSCR: u8 = 0x74;
pub const CONFIG5: u8 = 0xd8;
pub const TPPOLL: u8 = 0xd9;
pub const CPCR: u8 = 0xe0;
pub const RDSAR: u8 = 0xe4;
pub const ETTHR: u8 = 0xec;

pub const CR_BUFE: u32 = 1 << 0;
pub const CR_TE: u32 = 1 << 2;
pub const CR_RE: u32 = 1 << 3;
pub const CR_RST: u32 = 1 << 4;

pub const ISR_ROK: u32 = 1 << 0;
pub const ISR_TOK: u32 = 1 << 2;
pub const ISR_SWINT: u32 = 1 << 8;
pub const ISR_TIMEOUT: u32 = 1 << 14;

pub const TSD_SIZE: u32 = 0x1fff;
pub const TSD_OWN: u32 = 1 << 13;
pub const TSD_TOK: u32 = 1 << 15;

pub const TCR_LOOPBACK: u32 = 3 << 17;

pub const RCR_AAP: u32 = 1 << 0;
pub const RCR_APM: u32 = 1 << 1;
pub const RCR_AM: u32 = 1 << 2;
pub const RCR_AB: u32 = 1 << 3;
pub const RCR_WRAP: u32 = 1 << 7;
pub const RCR_RBLEN_SHIFT: u32 = 11;

pub const CR9346_EEDO: u32 = 1 << 0;
pub const CR9346_EEDI: u32 = 1 << 1;
pub const CR9346_EESK: u32 = 1 << 2;
pub const CR9346_EECS: u32 = 1 << 3;
pub const CR9346_MODE: u32 = 3 << 6;
pub const CR9346_AUTO_LOAD: u32 = 1 << 6;
pub const CR9346_PROGRAM: u32 = 2 << 6;

pub const TPPOLL_FSWINT: u32 = 1 << 0;
pub const TPPOLL_NPQ: u32 = 1 << 6;
pub const TPPOLL_HPQ: u32 = 1 << 7;

pub const CPCR_TX: u32 = 1 << 0;
pub const CPCR_RX: u32 = 1 << 1;
pub const CPCR_RX_CHECKSUM: u32 = 1 << 5;
pub const CPCR_RX_VLAN: u32 = 1 << 6;

pub const DTCCR_DUMP: u32 = 1 << 3;

pub const REVISION: u8 = 0x20;
/// CAPR lags this far behind the place up to which the driver has read.
pub const CAPR_LAG: u32 = 16;
const TCR_VERSION_C_PLUS: u32 = 0x7480_0000;

/// Offset, size, value at power-on, and the bits that a write stores.
const TABLE: &[(u8, u8, u32, u32)] = &[
    (IDR0, 4, 0, !0),
    (IDR0 + 4, 2, 0, !0),
    (MAR0, 4, 0, !0),
    (MAR0 + 4, 4, 0, !0),
    (TSD0, 4, TSD_OWN, !0),
    (TSD0 + 4, 4, TSD_OWN, !0),
    (TSD0 + 8, 4, TSD_OWN, !0),
    (TSD0 + 12, 4, TSD_OWN, !0),
    (TSAD0, 4, 0, !0),
    (TSAD0 + 4, 4, 0, !0),
    (TSAD0 + 8, 4, 0, !0),
    (TSAD0 + 12, 4, 0, !0),
    (RBSTART, 4, 0, !0),
    (CR, 1, 0, CR_TE | CR_RE),
    (CAPR, 2, CAPR_LAG.wrapping_neg(), !0),
    (IMR, 2, 0, !0),
    (TCR, 4, TCR_VERSION_C_PLUS, 0x0307_07f0),
    (RCR, 4, 0, 0x0f03_ffbf),
    (CR9346, 1, 0, CR9346_MODE | CR9346_EECS | CR9346_EESK | CR9346_EEDI),
    // Both BARs are in use.
    (CONFIG1, 1, 0x0c, 0xf3),
    (TIMER_INT, 4, 0, !0),
    // Auxiliary power, and a link at 100 Mbit/s.
    (MSR, 1, 0x10, 0xc0),
    (CONFIG3, 2, 0x0001, 0xf570),
    (MULINT, 2, 0, 0x0fff),
    (RERID, 1, REVISION as u32, 0),
    // Negotiation is always complete, with full duplex. The bits that restart it clear at once.
    (BMCR, 2, 0x3100, 0x3100),
    (BMSR, 2, 0x782d, 0),
    (ANAR, 2, 0x05e1, 0x25e0),
    (ANLPAR, 2, 0x45e1, 0),
    (ANER, 2, 0x0001, 0),
    (CSCR, 2, 0x07c0, 0),
    (CONFIG5, 1, 0, 0x7f),
    (CPCR, 4, 0, 0xffff_007b),
    (RDSAR, 4, 0, !0),
    (RDSAR + 4, 4, 0, !0),
    (ETTHR, 1, 0, 0x3f),
];

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Registers(#[serde(with = "serde_bytes")] [u8; 256]);

impl Registers {
    pub fn at_power_on() -> Registers {
        let mut registers = Registers([0; 256]);
        TABLE.iter().for_each(|&(offset, size, value, _)| registers.set(offset, size, value));
        registers
    }

    pub fn bytes(&self, offset: u8) -> &[u8] {
        &self.0[offset.into()..]
    }

    pub fn get(&self, offset: u8, size: u8) -> u32 {
        crate::little_endian::get(self.bytes(offset), size) as u32
    }

    pub fn address(&self, offset: u8) -> u64 {
        crate::little_endian::get(self.bytes(offset), 8)
    }

    /// Whether any of `bits` is set in the register at `offset`.
    pub fn has(&self, offset: u8, bits: u32) -> bool {
        self.get(offset, 4) & bits != 0
    }

    pub fn set(&mut self, offset: u8, size: u8, value: u32) {
        crate::little_endian::set(&mut self.0[offset.into()..], size, value.into());
    }

    pub fn change(&mut self, offset: u8, clear: u32, set: u32) {
        self.set(offset, 4, self.get(offset, 4) & !clear | set);
    }

    /// The guest's write.
    pub fn store(&mut self, offset: u8, byte: u8) {
        if let Some(&(start, .., writable)) = TABLE.iter().find(|&&(start, size, ..)| offset.wrapping_sub(start) < size)
        {
            let mask = writable >> (8 * (offset - start)) & 0xff;
            self.change(offset, mask, u32::from(byte) & mask);
        }
    }
}
