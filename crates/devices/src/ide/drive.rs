//! What hard disks and CD drives share: the task file, and the PIO and DMA protocols that move a command's data.

use serde::{Deserialize, Serialize};

use super::atapi::{Cd, PACKET_BYTES, Sense};
use super::bus_master::BusMaster;
use crate::disk::{self, Geometry, MAX_TRANSFER, SECTOR, Transfer};
use crate::{Context, Time, require};

pub const BSY: u8 = 0x80;
const DRDY: u8 = 0x40;
const DSC: u8 = 0x10;
const DRQ: u8 = 0x08;
const ERR: u8 = 0x01;

pub const ABRT: u8 = 0x04;
pub const IDNF: u8 = 0x10;
const DIAGNOSTIC_PASSED: u8 = 0x01;

// The task file, by its offsets in the command block.
pub const FEATURES: usize = 1;
pub const COUNT: usize = 2;
pub const LBA_LOW: usize = 3;
pub const LBA_MID: usize = 4;
pub const LBA_HIGH: usize = 5;
pub const DEVICE: usize = 6;
const ERROR: usize = 1;
const STATUS: usize = 7;

// The interrupt reason, which a packet device keeps in the count register.
const REASON_COMMAND: u8 = 1;
const REASON_TO_HOST: u8 = 2;
const PACKET_SIGNATURE: [u8; 2] = [0x14, 0xeb];

/// How much is read from the medium at a time for PIO. Every size of a DRQ block of a hard disk divides it.
const PIO_PIECE: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Phase {
    #[default]
    Idle,
    /// The host writes the command packet.
    Packet,
    /// The host reads the buffer, up to `end`.
    DataIn {
        end: usize,
    },
    /// The host fills the buffer.
    DataOut,
    AwaitingDma,
    Busy {
        until: Time,
    },
}

/// The data of the command in progress.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Job {
    pub writes: bool,
    pub dma: bool,
    pub is_packet: bool,
    /// The most bytes that PIO moves between two interrupts.
    pub block: u16,
    /// What remains to be read from the medium or written to it.
    pub offset: u64,
    pub left: u64,
}

impl Job {
    fn piece(&self) -> u64 {
        self.left.min(match (self.dma, self.writes) {
            (true, _) => MAX_TRANSFER,
            (false, false) => PIO_PIECE,
            (false, true) => self.block.into(),
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IdeDrive {
    /// Its number among the machine's drives.
    pub(super) number: u8,
    pub(super) serial: String,
    pub(super) cd: Option<Cd>,
    pub(super) registers: [u8; 7],
    /// What each register held before its last write: the upper half of a 48-bit command.
    pub(super) previous: [u8; 7],
    pub(super) status: u8,
    error: u8,
    pub(super) interrupt: bool,
    /// Lasts only until the channel has seen it, within one access.
    #[serde(skip)]
    pub(super) raised_anew: bool,
    pub(super) geometry: Geometry,
    pub(super) multiple: u8,
    /// The multiword DMA mode, as a bit.
    pub(super) dma_mode: u8,
    pub(super) write_cache: bool,
    pub(super) job: Job,
    phase: Phase,
    #[serde(with = "serde_bytes")]
    buffer: Vec<u8>,
    position: usize,
}

impl IdeDrive {
    pub const MAX_MULTIPLE: u8 = 16;

    pub fn hard_disk(number: u8, serial: &str) -> IdeDrive {
        IdeDrive {
            number,
            serial: serial.into(),
            cd: None,
            registers: [0; 7],
            previous: [0; 7],
            status: 0,
            error: 0,
            interrupt: false,
            raised_anew: false,
            geometry: Geometry::USUAL,
            multiple: Self::MAX_MULTIPLE,
            dma_mode: 0,
            write_cache: true,
            job: Job::default(),
            phase: Phase::Idle,
            buffer: Vec::new(),
            position: 0,
        }
    }

    pub fn cd(number: u8, serial: &str) -> IdeDrive {
        IdeDrive { cd: Some(Cd::default()), ..IdeDrive::hard_disk(number, serial) }
    }

    pub(super) fn hard_reset(&mut self, context: &mut dyn Context) {
        // A tray that the guest opened stays open, so that an installer's reboot goes to the disk.
        let cd = self.cd.as_ref().map(Cd::after_reset);
        *self = IdeDrive { cd, ..IdeDrive::hard_disk(self.number, &self.serial) };
        self.soft_reset(context);
    }

    pub(super) fn soft_reset(&mut self, context: &mut dyn Context) {
        self.abandon(context);
        (self.registers, self.previous) = Default::default();
        self.set_signature();
        self.error = DIAGNOSTIC_PASSED;
        if self.cd.is_some() {
            self.status = 0;
        }
    }

    pub(super) fn set_signature(&mut self) {
        let [mid, high] = if self.cd.is_some() { PACKET_SIGNATURE } else { [0; 2] };
        self.registers[COUNT..=LBA_HIGH].copy_from_slice(&[1, 1, mid, high]);
    }

    /// Drops the command in progress.
    pub(super) fn abandon(&mut self, context: &mut dyn Context) {
        context.disk(self.number).finish();
        self.go_idle();
        (self.error, self.interrupt) = (0, false);
    }

    pub(super) fn medium_changed(&mut self, context: &mut dyn Context) {
        let is_loaded = context.disk(self.number).medium().is_some();
        self.cd.iter_mut().for_each(|cd| cd.medium_changed(is_loaded));
        if self.job.left > 0 {
            self.abandon(context);
            self.fail_packet(Sense::NO_MEDIUM);
        }
    }

    pub(super) fn read_register(&mut self, register: u16, previous: bool) -> u8 {
        match usize::from(register) {
            ERROR => self.error,
            STATUS => {
                self.interrupt = false;
                self.status
            }
            register @ COUNT..=LBA_HIGH if previous => self.previous[register],
            register => self.registers.get(register).copied().unwrap_or(0xff),
        }
    }

    pub(super) fn write_register(&mut self, register: u16, value: u8) {
        if let register @ FEATURES..=DEVICE = usize::from(register) {
            self.previous[register] = std::mem::replace(&mut self.registers[register], value);
        }
    }

    pub(super) fn raise_interrupt(&mut self) {
        (self.interrupt, self.raised_anew) = (true, true);
    }

    fn go_idle(&mut self) {
        (self.phase, self.job, self.buffer, self.position) = Default::default();
        self.status = DRDY | DSC;
    }

    pub(super) fn succeed(&mut self) {
        if self.job.is_packet {
            self.registers[COUNT] = REASON_COMMAND | REASON_TO_HOST;
        }
        self.go_idle();
        self.raise_interrupt();
    }

    pub(super) fn fail(&mut self, error: u8) {
        self.succeed();
        self.status |= ERR;
        self.error = error;
    }

    pub(super) fn await_packet(&mut self, job: Job) {
        self.job = job;
        self.registers[COUNT] = REASON_COMMAND;
        self.request_data(Phase::Packet);
    }

    /// Sends `bytes` in the manner that `self.job` says.
    pub(super) fn reply(&mut self, context: &mut dyn Context, bytes: Vec<u8>) {
        self.buffer = bytes;
        self.proceed(context);
    }

    pub(super) fn flush(&mut self, context: &mut dyn Context) {
        self.be_busy(disk::begin(context, self.number, Transfer::Flush));
    }

    /// Takes the job's next step.
    pub(super) fn proceed(&mut self, context: &mut dyn Context) {
        let unread = self.buffer.len() - self.position;
        match self.job {
            Job { left: 0, .. } if unread == 0 => self.succeed(),
            Job { dma: true, .. } => self.request_data(Phase::AwaitingDma),
            Job { writes: true, .. } => self.request_data(Phase::DataOut),
            _ if unread == 0 => self.begin_piece(context),
            Job { block, is_packet, .. } => {
                let count = unread.min(block.into());
                if is_packet {
                    self.registers[COUNT] = REASON_TO_HOST;
                    self.registers[LBA_MID..=LBA_HIGH].copy_from_slice(&(count as u16).to_le_bytes());
                }
                self.request_data(Phase::DataIn { end: self.position + count });
                self.raise_interrupt();
            }
        }
    }

    fn request_data(&mut self, phase: Phase) {
        (self.phase, self.status) = (phase, DRDY | DSC | DRQ);
    }

    fn be_busy(&mut self, until: Time) {
        (self.phase, self.status) = (Phase::Busy { until }, BSY | DRDY | DSC);
    }

    fn begin_piece(&mut self, context: &mut dyn Context) {
        let (offset, length) = (self.job.offset, self.job.piece());
        let transfer =
            if self.job.writes { Transfer::Write { offset, length } } else { Transfer::Read { offset, length } };
        self.be_busy(disk::begin(context, self.number, transfer));
    }

    pub(super) fn start_dma(&mut self, context: &mut dyn Context) {
        if self.phase == Phase::AwaitingDma {
            self.begin_piece(context);
        }
    }

    pub(super) fn deadline(&self) -> Time {
        if let Phase::Busy { until } = self.phase { until } else { Time::NEVER }
    }

    pub(super) fn on_timer(&mut self, context: &mut dyn Context, bus_master: &mut BusMaster) {
        let (Job { dma, writes, .. }, piece) = (self.job, self.job.piece());
        // With nothing to move on the medium, this was a flush or a reply by DMA.
        let (mut bytes, mut moved) = (std::mem::take(&mut self.buffer), true);
        if writes {
            bytes.resize(piece as usize, 0);
            moved = !dma || bus_master.read_memory(context, &mut bytes);
            if moved {
                context.disk(self.number).finish_write(&bytes);
            }
        } else if piece > 0 {
            bytes = context.disk(self.number).finish_read(piece as usize);
        }
        context.disk(self.number).finish();
        (self.job.offset, self.job.left) = (self.job.offset.saturating_add(piece), self.job.left - piece);
        self.position = 0;
        match (dma, writes) {
            (true, false) => moved = bus_master.write_memory(context, &bytes),
            (false, false) => self.buffer = bytes,
            (false, true) => self.raise_interrupt(),
            (true, true) => {}
        }
        if !moved {
            return self.fail(ABRT);
        }
        self.proceed(context);
        self.start_dma(context);
    }

    pub(super) fn read_data(&mut self, context: &mut dyn Context, size: u8) -> u64 {
        let Phase::DataIn { end } = self.phase else { return 0 };
        let next = end.min(self.position + usize::from(size.max(2)));
        let value = self.buffer[self.position..next].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
        self.position = next;
        if next == self.buffer.len() && self.job.left == 0 && !self.job.is_packet {
            // No interrupt follows the last block that a hard disk sends.
            self.go_idle();
        } else if next == end {
            self.proceed(context);
        }
        value
    }

    pub(super) fn write_data(&mut self, context: &mut dyn Context, size: u8, value: u64) {
        let wanted = match self.phase {
            Phase::Packet => PACKET_BYTES,
            Phase::DataOut => self.job.piece() as usize,
            _ => return,
        };
        self.buffer.extend(value.to_le_bytes().iter().take(size.max(2).into()));
        if self.buffer.len() < wanted {
            return;
        }
        match self.buffer.first_chunk().copied() {
            Some(packet) if self.phase == Phase::Packet => {
                (self.buffer, self.position) = Default::default();
                self.execute_packet(context, packet);
            }
            _ => self.begin_piece(context),
        }
    }

    pub(super) fn sectors(&self, context: &mut dyn Context) -> u64 {
        context.disk(self.number).medium().map_or(0, |medium| medium.bytes() / SECTOR)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let end = if let Phase::DataIn { end } = self.phase { end } else { self.position };
        let within = self.position <= end && end <= self.buffer.len() && self.buffer.len() as u64 <= MAX_TRANSFER;
        require(within, "a drive is outside its buffer")?;
        require(self.multiple <= Self::MAX_MULTIPLE, "a drive moves too many sectors at a time")
    }
}
