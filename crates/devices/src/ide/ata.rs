//! The ATA commands: reads and writes by CHS, LBA28 and LBA48, and housekeeping. There is no SMART, security or
//! queueing, and the task file does not follow a transfer.

use super::drive::{ABRT, BSY, COUNT, DEVICE, FEATURES, IDNF, IdeDrive, Job, LBA_HIGH, LBA_LOW, LBA_MID};
use super::identify;
use crate::Context;
use crate::disk::{Geometry, SECTOR};

const DEVICE_RESET: u8 = 0x08;
const RECALIBRATE: u8 = 0x10;
const READ_SECTORS: u8 = 0x20;
const READ_SECTORS_ONCE: u8 = 0x21;
const READ_SECTORS_EXT: u8 = 0x24;
const READ_DMA_EXT: u8 = 0x25;
const READ_NATIVE_MAX_ADDRESS_EXT: u8 = 0x27;
const READ_MULTIPLE_EXT: u8 = 0x29;
const WRITE_SECTORS: u8 = 0x30;
const WRITE_SECTORS_ONCE: u8 = 0x31;
const WRITE_SECTORS_EXT: u8 = 0x34;
const WRITE_DMA_EXT: u8 = 0x35;
const WRITE_MULTIPLE_EXT: u8 = 0x39;
const READ_VERIFY_SECTORS: u8 = 0x40;
const READ_VERIFY_SECTORS_ONCE: u8 = 0x41;
const READ_VERIFY_SECTORS_EXT: u8 = 0x42;
const SEEK: u8 = 0x70;
const INITIALIZE_DEVICE_PARAMETERS: u8 = 0x91;
const PACKET: u8 = 0xa0;
const IDENTIFY_PACKET_DEVICE: u8 = 0xa1;
const READ_MULTIPLE: u8 = 0xc4;
const WRITE_MULTIPLE: u8 = 0xc5;
const SET_MULTIPLE_MODE: u8 = 0xc6;
const READ_DMA: u8 = 0xc8;
const READ_DMA_ONCE: u8 = 0xc9;
const WRITE_DMA: u8 = 0xca;
const WRITE_DMA_ONCE: u8 = 0xcb;
const STANDBY_IMMEDIATE: u8 = 0xe0;
const IDLE: u8 = 0xe3;
const CHECK_POWER_MODE: u8 = 0xe5;
const SLEEP: u8 = 0xe6;
const FLUSH_CACHE: u8 = 0xe7;
const FLUSH_CACHE_EXT: u8 = 0xea;
const IDENTIFY_DEVICE: u8 = 0xec;
const SET_FEATURES: u8 = 0xef;
const READ_NATIVE_MAX_ADDRESS: u8 = 0xf8;

const ENABLE_WRITE_CACHE: u8 = 0x02;
const SET_TRANSFER_MODE: u8 = 0x03;
const DISABLE_WRITE_CACHE: u8 = 0x82;
/// Read look-ahead and reverting to defaults, off and on.
const IGNORED_FEATURES: [u8; 4] = [0x55, 0xaa, 0x66, 0xcc];
const FASTEST_PIO_MODE: u8 = 0x0c;
const MULTIWORD_DMA_0: u8 = 0x20;
const MULTIWORD_DMA_2: u8 = 0x22;

const DEVICE_LBA: u8 = 0x40;
const DEVICE_HEAD: u8 = 0x0f;
const FEATURES_DMA: u8 = 0x01;
const POWER_ACTIVE: u8 = 0xff;
pub const MAX_LBA28: u64 = (1 << 28) - 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Pio,
    Multiple,
    Dma,
    Verify,
}

/// How a command moves sectors: its protocol, whether it writes, and whether it has 48-bit addresses.
fn movement(command: u8) -> Option<(Protocol, bool, bool)> {
    Some(match command {
        READ_SECTORS | READ_SECTORS_ONCE => (Protocol::Pio, false, false),
        READ_SECTORS_EXT => (Protocol::Pio, false, true),
        WRITE_SECTORS | WRITE_SECTORS_ONCE => (Protocol::Pio, true, false),
        WRITE_SECTORS_EXT => (Protocol::Pio, true, true),
        READ_MULTIPLE => (Protocol::Multiple, false, false),
        READ_MULTIPLE_EXT => (Protocol::Multiple, false, true),
        WRITE_MULTIPLE => (Protocol::Multiple, true, false),
        WRITE_MULTIPLE_EXT => (Protocol::Multiple, true, true),
        READ_DMA | READ_DMA_ONCE => (Protocol::Dma, false, false),
        READ_DMA_EXT => (Protocol::Dma, false, true),
        WRITE_DMA | WRITE_DMA_ONCE => (Protocol::Dma, true, false),
        WRITE_DMA_EXT => (Protocol::Dma, true, true),
        READ_VERIFY_SECTORS | READ_VERIFY_SECTORS_ONCE => (Protocol::Verify, false, false),
        READ_VERIFY_SECTORS_EXT => (Protocol::Verify, false, true),
        _ => return None,
    })
}

impl IdeDrive {
    pub(super) fn execute(&mut self, context: &mut dyn Context, command: u8) {
        let is_cd = self.cd.is_some();
        if is_cd && command == DEVICE_RESET {
            let device = self.registers[DEVICE];
            self.soft_reset(context);
            self.registers[DEVICE] = device;
            return;
        }
        if self.status & BSY != 0 {
            return;
        }
        self.abandon(context);
        match command {
            SET_FEATURES => self.set_features(),
            STANDBY_IMMEDIATE..=IDLE | SLEEP => self.succeed(),
            CHECK_POWER_MODE => {
                self.registers[COUNT] = POWER_ACTIVE;
                self.succeed();
            }
            _ if is_cd => self.execute_on_cd(context, command),
            _ => self.execute_on_disk(context, command),
        }
    }

    fn execute_on_cd(&mut self, context: &mut dyn Context, command: u8) {
        match command {
            IDENTIFY_PACKET_DEVICE => self.send_sector(context, identify::cd(self)),
            PACKET => {
                let limit = u16::from_le_bytes([self.registers[LBA_MID], self.registers[LBA_HIGH]]) & !1;
                let block = if limit == 0 { 0xfffe } else { limit };
                let dma = self.registers[FEATURES] & FEATURES_DMA != 0;
                self.await_packet(Job { is_packet: true, dma, block, ..Job::default() });
            }
            // This is how drivers tell it from a hard disk.
            IDENTIFY_DEVICE | READ_SECTORS => {
                self.set_signature();
                self.fail(ABRT);
            }
            _ => self.fail(ABRT),
        }
    }

    fn execute_on_disk(&mut self, context: &mut dyn Context, command: u8) {
        if let Some((protocol, writes, extended)) = movement(command) {
            return self.move_sectors(context, protocol, writes, extended);
        }
        let (count, sectors) = (self.registers[COUNT], self.sectors(context));
        match command {
            IDENTIFY_DEVICE => return self.send_sector(context, identify::hard_disk(self, sectors)),
            FLUSH_CACHE | FLUSH_CACHE_EXT => return self.flush(context),
            _ if matches!(command & 0xf0, RECALIBRATE | SEEK) => {}
            INITIALIZE_DEVICE_PARAMETERS if count > 0 => {
                self.geometry = Geometry { heads: (self.registers[DEVICE] & DEVICE_HEAD) + 1, sectors: count };
            }
            SET_MULTIPLE_MODE if count.count_ones() <= 1 && count <= Self::MAX_MULTIPLE => self.multiple = count,
            READ_NATIVE_MAX_ADDRESS => {
                let [low, mid, high, top, ..] = sectors.saturating_sub(1).min(MAX_LBA28).to_le_bytes();
                let device = self.registers[DEVICE] & !DEVICE_HEAD | top;
                self.registers[LBA_LOW..].copy_from_slice(&[low, mid, high, device]);
            }
            READ_NATIVE_MAX_ADDRESS_EXT => {
                let last = sectors.saturating_sub(1).to_le_bytes();
                self.registers[LBA_LOW..=LBA_HIGH].copy_from_slice(&last[..3]);
                self.previous[LBA_LOW..=LBA_HIGH].copy_from_slice(&last[3..6]);
            }
            _ => return self.fail(ABRT),
        }
        self.succeed();
    }

    fn set_features(&mut self) {
        match (self.registers[FEATURES], self.registers[COUNT]) {
            (feature @ (ENABLE_WRITE_CACHE | DISABLE_WRITE_CACHE), _) => {
                self.write_cache = feature == ENABLE_WRITE_CACHE
            }
            (SET_TRANSFER_MODE, ..=FASTEST_PIO_MODE) => {}
            (SET_TRANSFER_MODE, mode @ MULTIWORD_DMA_0..=MULTIWORD_DMA_2) => {
                self.dma_mode = 1 << (mode - MULTIWORD_DMA_0)
            }
            (feature, _) if IGNORED_FEATURES.contains(&feature) => {}
            _ => return self.fail(ABRT),
        }
        self.succeed();
    }

    fn send_sector(&mut self, context: &mut dyn Context, bytes: Vec<u8>) {
        self.job.block = SECTOR as u16;
        self.reply(context, bytes);
    }

    fn move_sectors(&mut self, context: &mut dyn Context, protocol: Protocol, writes: bool, extended: bool) {
        let count = match (u64::from(self.registers[COUNT]), extended) {
            (0, false) => 1 << 8,
            (count, false) => count,
            (0, true) if self.previous[COUNT] == 0 => 1 << 16,
            (count, true) => count | u64::from(self.previous[COUNT]) << 8,
        };
        let sectors = self.sectors(context);
        let Some(first) = self.first_sector(extended).filter(|first| first + count <= sectors) else {
            return self.fail(IDNF);
        };
        let per_block = if protocol == Protocol::Multiple { self.multiple } else { 1 };
        if per_block == 0 || writes && context.disk(self.number).medium().is_some_and(|medium| medium.read_only) {
            return self.fail(ABRT);
        }
        let left = if protocol == Protocol::Verify { 0 } else { count * SECTOR };
        let (dma, block) = (protocol == Protocol::Dma, u16::from(per_block) * SECTOR as u16);
        self.job = Job { writes, dma, is_packet: false, block, offset: first * SECTOR, left };
        self.proceed(context);
    }

    fn first_sector(&self, extended: bool) -> Option<u64> {
        let address = |registers: &[u8; 7]| {
            u64::from_le_bytes([registers[LBA_LOW], registers[LBA_MID], registers[LBA_HIGH], 0, 0, 0, 0, 0])
        };
        let (low, head) = (address(&self.registers), u64::from(self.registers[DEVICE] & DEVICE_HEAD));
        if extended {
            return Some(address(&self.previous) << 24 | low);
        }
        if self.registers[DEVICE] & DEVICE_LBA != 0 {
            return Some(head << 24 | low);
        }
        let (cylinder, sector) = (low >> 8, low & 0xff);
        let (heads, sectors) = (u64::from(self.geometry.heads), u64::from(self.geometry.sectors));
        (head < heads && (1..=sectors).contains(&sector)).then(|| (cylinder * heads + head) * sectors + sector - 1)
    }
}
