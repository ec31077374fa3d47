//! The 256 words with which a drive describes itself, numbered as in ATA/ATAPI-6.

use super::ata::MAX_LBA28;
use super::drive::IdeDrive;
use crate::disk::Geometry;

pub const REVISION: &str = "1.0";

const GENERAL: usize = 0;
const CYLINDERS: usize = 1;
const HEADS: usize = 3;
const SECTORS_PER_TRACK: usize = 6;
const SERIAL_NUMBER: usize = 10;
const FIRMWARE_REVISION: usize = 23;
const MODEL_NUMBER: usize = 27;
const MAX_MULTIPLE: usize = 47;
const DOUBLEWORD_IO: usize = 48;
const CAPABILITIES: usize = 49;
const PIO_TIMING: usize = 51;
const VALID_FIELDS: usize = 53;
const CURRENT_GEOMETRY: usize = 54;
const CURRENT_CAPACITY: usize = 57;
const CURRENT_MULTIPLE: usize = 59;
const LBA28_SECTORS: usize = 60;
const MULTIWORD_DMA: usize = 63;
const PIO_MODES: usize = 64;
const CYCLE_TIMES: usize = 65;
const MAJOR_VERSION: usize = 80;
const SUPPORTED: usize = 82;
const ENABLED: usize = 85;
const LBA48_SECTORS: usize = 100;

const FIXED_DISK: u16 = 0x0040;
/// A removable CD-ROM that takes 12-byte packets within 50 microseconds.
const PACKET_CD: u16 = 0x85c0;
const DMA_LBA_AND_IORDY: u16 = 0x0b00;
const GEOMETRY_VALID: u16 = 1;
const TIMINGS_VALID: u16 = 2;
const ATA_4_TO_6: u16 = 0x0070;
const POWER_MANAGEMENT: u16 = 1 << 3;
const PACKET_AND_DEVICE_RESET: u16 = 1 << 4 | 1 << 9;
const WRITE_CACHE: u16 = 1 << 5;
const LBA48_AND_FLUSH: u16 = 1 << 10 | 1 << 12 | 1 << 13;
const WORD_VALID: u16 = 1 << 14;

struct Words([u16; 256]);

impl Words {
    fn common(drive: &IdeDrive, general: u16, model: &str) -> Words {
        let mut words = Words([0; 256]);
        words.put(GENERAL, &[general]);
        words.text(SERIAL_NUMBER, 10, &drive.serial);
        words.text(FIRMWARE_REVISION, 4, REVISION);
        words.text(MODEL_NUMBER, 20, model);
        words.put(DOUBLEWORD_IO, &[1]);
        words.put(CAPABILITIES, &[DMA_LBA_AND_IORDY]);
        words.put(PIO_TIMING, &[2 << 8]);
        words.put(VALID_FIELDS, &[TIMINGS_VALID]);
        words.put(MULTIWORD_DMA, &[u16::from(drive.dma_mode) << 8 | 0b111]);
        words.put(PIO_MODES, &[0b11]);
        words.put(CYCLE_TIMES, &[120; 4]);
        words.put(MAJOR_VERSION, &[ATA_4_TO_6]);
        words
    }

    fn put(&mut self, first: usize, words: &[u16]) {
        self.0[first..][..words.len()].copy_from_slice(words);
    }

    fn number(&mut self, first: usize, words: usize, value: u64) {
        (0..words).for_each(|word| self.0[first + word] = (value >> (16 * word)) as u16);
    }

    fn text(&mut self, first: usize, words: usize, text: &str) {
        let mut bytes = text.bytes();
        let mut next = || bytes.next().unwrap_or(b' ');
        self.0[first..][..words].fill_with(|| u16::from_be_bytes([next(), next()]));
    }

    fn into_bytes(self) -> Vec<u8> {
        self.0.into_iter().flat_map(u16::to_le_bytes).collect()
    }
}

pub fn hard_disk(drive: &IdeDrive, sectors: u64) -> Vec<u8> {
    let mut words = Words::common(drive, FIXED_DISK, "RETAKE HARD DISK");
    let usual = Geometry::USUAL;
    words.put(CYLINDERS, &[usual.cylinders(sectors)]);
    words.put(HEADS, &[usual.heads.into()]);
    words.put(SECTORS_PER_TRACK, &[usual.sectors.into()]);
    words.put(MAX_MULTIPLE, &[0x8000 | u16::from(IdeDrive::MAX_MULTIPLE)]);
    words.put(VALID_FIELDS, &[GEOMETRY_VALID | TIMINGS_VALID]);
    let current = [drive.geometry.cylinders(sectors), drive.geometry.heads.into(), drive.geometry.sectors.into()];
    words.put(CURRENT_GEOMETRY, &current);
    words.number(CURRENT_CAPACITY, 2, current.into_iter().map(u64::from).product());
    words.put(CURRENT_MULTIPLE, &[u16::from(drive.multiple > 0) << 8 | u16::from(drive.multiple)]);
    words.number(LBA28_SECTORS, 2, sectors.min(MAX_LBA28));
    words.put(SUPPORTED, &[POWER_MANAGEMENT | WRITE_CACHE, LBA48_AND_FLUSH | WORD_VALID, WORD_VALID]);
    let cache = if drive.write_cache { WRITE_CACHE } else { 0 };
    words.put(ENABLED, &[POWER_MANAGEMENT | cache, LBA48_AND_FLUSH, WORD_VALID]);
    words.number(LBA48_SECTORS, 4, sectors);
    words.into_bytes()
}

pub fn cd(drive: &IdeDrive) -> Vec<u8> {
    let mut words = Words::common(drive, PACKET_CD, "RETAKE DVD-ROM");
    words.put(SUPPORTED, &[PACKET_AND_DEVICE_RESET, WORD_VALID, WORD_VALID]);
    words.put(ENABLED, &[PACKET_AND_DEVICE_RESET, 0, WORD_VALID]);
    words.into_bytes()
}
