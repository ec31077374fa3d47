//! The floppy controller's commands, from their first byte to their result.

use serde::{Deserialize, Serialize};

use super::{Floppy, Format, UNITS};
use crate::disk::{self, Medium, SECTOR, Transfer};
use crate::{Context, Time};

const OPCODE: u8 = 0x1f;
const MULTI_TRACK: u8 = 0x80;
const READ_TRACK: u8 = 0x02;
const SPECIFY: u8 = 0x03;
const SENSE_DRIVE_STATUS: u8 = 0x04;
const WRITE_DATA: u8 = 0x05;
const READ_DATA: u8 = 0x06;
const RECALIBRATE: u8 = 0x07;
const SENSE_INTERRUPT_STATUS: u8 = 0x08;
const READ_ID: u8 = 0x0a;
const FORMAT_TRACK: u8 = 0x0d;
const DUMPREG: u8 = 0x0e;
const SEEK: u8 = 0x0f;
const VERSION: u8 = 0x10;
const PERPENDICULAR_MODE: u8 = 0x12;
const CONFIGURE: u8 = 0x13;
const LOCK: u8 = 0x14;
const VERIFY: u8 = 0x16;

const ST0_EQUIPMENT_CHECK: u8 = 0x10;
const ST0_SEEK_END: u8 = 0x20;
const ST0_ABNORMAL: u8 = 0x40;
const ST0_INVALID: u8 = 0x80;
pub const ST0_READY_CHANGED: u8 = 0xc0;
const ST1_MISSING_ADDRESS_MARK: u8 = 0x01;
const ST1_NOT_WRITABLE: u8 = 0x02;
const ST1_NO_DATA: u8 = 0x04;
const ST1_OVERRUN: u8 = 0x10;
const ST3_ALWAYS: u8 = 0x28;
const ST3_TRACK_0: u8 = 0x10;
const ST3_WRITE_PROTECTED: u8 = 0x40;

const ENHANCED_CONTROLLER: u8 = 0x90;
pub const CONFIGURED_AT_RESET: [u8; 2] = [0x20, 0];
const SIZE_CODE_512: u8 = 2;
const HEAD_SELECT: u8 = 4;
/// Long enough for a driver to get ready for the interrupt.
const COMMAND_TIME: Time = Time::from_micros(200);

/// A command in its execution phase.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Operation {
    pub due: Time,
    command: u8,
    /// The head and the unit.
    select: u8,
    cylinder: u8,
    head: u8,
    sector: u8,
    size_code: u8,
    last_sector: u8,
    filler: u8,
    /// The sector is on its way to or from the medium.
    transferring: bool,
}

impl Operation {
    fn unit(self) -> usize {
        usize::from(self.select) % UNITS
    }

    fn writes(self) -> bool {
        matches!(self.command & OPCODE, WRITE_DATA | FORMAT_TRACK)
    }

    /// Moves to the next sector, and tells whether that is on the same cylinder.
    fn advance(&mut self) -> bool {
        if self.sector < self.last_sector {
            self.sector += 1;
            return true;
        }
        self.sector = 1;
        if self.command & MULTI_TRACK != 0 {
            self.head ^= 1;
            if self.head == 1 {
                self.select |= HEAD_SELECT;
                return true;
            }
        }
        self.cylinder = self.cylinder.wrapping_add(1);
        false
    }
}

fn parameter_count(command: u8) -> usize {
    match command & OPCODE {
        READ_TRACK | WRITE_DATA | READ_DATA | VERIFY => 8,
        FORMAT_TRACK => 5,
        CONFIGURE => 3,
        SPECIFY | SEEK => 2,
        SENSE_DRIVE_STATUS | RECALIBRATE | READ_ID | PERPENDICULAR_MODE => 1,
        _ => 0,
    }
}

impl Floppy {
    pub(super) fn take_command_byte(&mut self, context: &mut dyn Context, byte: u8) {
        self.command.push(byte);
        if self.command.len() > parameter_count(self.command[0]) {
            let mut bytes = std::mem::take(&mut self.command).into_iter();
            self.execute(context, std::array::from_fn(|_| bytes.next().unwrap_or(0)));
        }
    }

    fn medium(&self, context: &mut dyn Context, unit: usize) -> Option<Medium> {
        context.disk(self.drive(unit)?).medium()
    }

    fn execute(&mut self, context: &mut dyn Context, bytes: [u8; 7]) {
        let [command, select, cylinder, head, sector, size_code, last_sector] = bytes;
        let (select, due) = (select & 7, context.now() + COMMAND_TIME);
        let operation =
            Operation { due, command, select, cylinder, head, sector, size_code, last_sector, ..Operation::default() };
        let unit = operation.unit();
        let on_track = Operation { cylinder: self.units[unit].cylinder, head: select >> 2, sector: 1, ..operation };
        match command & OPCODE {
            READ_DATA | WRITE_DATA | VERIFY => self.operation = Some(operation),
            READ_TRACK => self.operation = Some(Operation { sector: 1, ..operation }),
            READ_ID => self.operation = Some(Operation { size_code: SIZE_CODE_512, ..on_track }),
            FORMAT_TRACK => {
                let [_, _, size_code, last_sector, _gap, filler, _] = bytes;
                let command = command & !MULTI_TRACK;
                self.operation = Some(Operation { command, size_code, last_sector, filler, ..on_track });
            }
            RECALIBRATE => self.seek(context, select & 3, 0),
            SEEK => self.seek(context, select, cylinder),
            SENSE_INTERRUPT_STATUS => {
                let sensed = self.units.iter_mut().find_map(|unit| Some(vec![unit.unsensed.take()?, unit.cylinder]));
                self.result = sensed.unwrap_or(vec![ST0_INVALID]);
                self.set_interrupt(context, false);
            }
            SENSE_DRIVE_STATUS => {
                let protected = self.medium(context, unit).is_some_and(|medium| medium.read_only);
                let track_0 = if self.units[unit].cylinder == 0 { ST3_TRACK_0 } else { 0 };
                self.result = vec![ST3_ALWAYS | select | track_0 | if protected { ST3_WRITE_PROTECTED } else { 0 }];
            }
            SPECIFY => self.specified = [bytes[1], bytes[2]],
            CONFIGURE => self.configured = [bytes[2], bytes[3]],
            PERPENDICULAR_MODE => self.perpendicular = bytes[1] & 0x3f,
            VERSION => self.result = vec![ENHANCED_CONTROLLER],
            LOCK => {
                self.locked = command & 0x80 != 0;
                self.result = vec![u8::from(self.locked) << 4];
            }
            DUMPREG => {
                let modes = [0, u8::from(self.locked) << 7 | self.perpendicular];
                self.result =
                    [&self.units.map(|unit| unit.cylinder)[..], &self.specified, &modes, &self.configured].concat();
            }
            _ => self.result = vec![ST0_INVALID],
        }
    }

    fn seek(&mut self, context: &mut dyn Context, select: u8, cylinder: u8) {
        let unit = usize::from(select) % UNITS;
        let failure = if self.drive(unit).is_none() && cylinder == 0 { ST0_ABNORMAL | ST0_EQUIPMENT_CHECK } else { 0 };
        let settled = self.medium(context, unit).is_some();
        // Drivers that sense only once after a reset must not be told of it again.
        self.units.iter_mut().for_each(|unit| _ = unit.unsensed.take_if(|status| *status >= ST0_READY_CHANGED));
        self.units[unit] = super::Unit { cylinder, settled, unsensed: Some(ST0_SEEK_END | failure | select), angle: 0 };
        self.set_interrupt(context, false);
        self.set_interrupt(context, true);
    }

    pub(super) fn lose_medium(&mut self, context: &mut dyn Context, unit: usize) {
        if let Some(operation) = self.operation.take_if(|operation| operation.unit() == unit) {
            self.conclude(context, operation, ST1_MISSING_ADDRESS_MARK);
        }
    }

    pub(super) fn continue_operation(&mut self, context: &mut dyn Context) {
        let Some(mut operation) = self.operation.take() else { return };
        match self.step(context, &mut operation) {
            Ok(true) => self.operation = Some(operation),
            Ok(false) => self.conclude(context, operation, 0),
            Err(st1) => self.conclude(context, operation, st1),
        }
    }

    /// Finishes one sector and begins the next. Tells whether the operation goes on, or fails with an ST1.
    fn step(&mut self, context: &mut dyn Context, operation: &mut Operation) -> Result<bool, u8> {
        let unit = operation.unit();
        let (drive, medium) = self.drive(unit).zip(self.medium(context, unit)).ok_or(ST1_MISSING_ADDRESS_MARK)?;
        let format = Format::of(Some(medium));
        if operation.transferring {
            let terminal_count = self.move_sector(context, drive, *operation);
            if !operation.advance() || terminal_count {
                return Ok(false);
            }
        }
        if !format.reads_at(self.rate) || operation.head >= format.heads {
            return Err(ST1_MISSING_ADDRESS_MARK);
        }
        if operation.command & OPCODE == READ_ID {
            let angle = &mut self.units[unit].angle;
            *angle = *angle % format.sectors + 1;
            operation.sector = *angle;
            return Ok(false);
        }
        let sector = format.locate(operation.cylinder, operation.head, operation.sector);
        let sector = sector.filter(|_| operation.size_code == SIZE_CODE_512).ok_or(ST1_NO_DATA)?;
        if operation.writes() && (medium.read_only || sector >= medium.sectors) {
            return Err(ST1_NOT_WRITABLE);
        }
        if !self.dma.is_ready() && operation.command & OPCODE != VERIFY {
            return Err(ST1_OVERRUN);
        }
        let (offset, length) = (sector * SECTOR, SECTOR);
        let transfer =
            if operation.writes() { Transfer::Write { offset, length } } else { Transfer::Read { offset, length } };
        (operation.due, operation.transferring) = (disk::begin(context, drive, transfer), true);
        // The heads follow, as with an implied seek.
        self.units[unit].cylinder = operation.cylinder;
        Ok(true)
    }

    /// Tells whether the DMA controller has had enough.
    fn move_sector(&mut self, context: &mut dyn Context, drive: u8, operation: Operation) -> bool {
        let mut bytes = vec![operation.filler; SECTOR as usize];
        if !operation.writes() {
            bytes = context.disk(drive).finish_read(bytes.len());
        }
        let terminal_count = match operation.command & OPCODE {
            VERIFY => false,
            // An image has no room for the sector's ID field.
            FORMAT_TRACK => self.dma.transfer(context, &mut [0; 4]),
            _ => self.dma.transfer(context, &mut bytes),
        };
        if operation.writes() {
            context.disk(drive).finish_write(&bytes);
        }
        terminal_count
    }

    fn conclude(&mut self, context: &mut dyn Context, operation: Operation, st1: u8) {
        let Operation { select, cylinder, head, sector, size_code, .. } = operation;
        self.drive(operation.unit()).into_iter().for_each(|drive| context.disk(drive).finish());
        let st0 = select | if st1 == 0 { 0 } else { ST0_ABNORMAL };
        self.result = vec![st0, st1, 0, cylinder, head, sector, size_code];
        self.set_interrupt(context, false);
        self.set_interrupt(context, true);
    }
}
