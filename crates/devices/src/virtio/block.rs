//! The virtio block device. It serves one request at a time, in order, and offers neither discard nor write-zeroes.

use serde::{Deserialize, Serialize};

use super::{Chain, Link, VirtioDevice};
use crate::disk::{self, Geometry, MAX_TRANSFER, Medium, SECTOR, Transfer};
use crate::{Time, require};

const F_SEG_MAX: u64 = 1 << 2;
const F_GEOMETRY: u64 = 1 << 4;
const F_RO: u64 = 1 << 5;
const F_BLK_SIZE: u64 = 1 << 6;
const F_FLUSH: u64 = 1 << 9;

const T_IN: u32 = 0;
const T_OUT: u32 = 1;
const T_FLUSH: u32 = 4;
const T_GET_ID: u32 = 8;

const S_OK: u8 = 0;
const S_IOERR: u8 = 1;
const S_UNSUPP: u8 = 2;

const QUEUE: usize = 0;
const QUEUE_SIZE: u16 = 256;
const HEADER_BYTES: u64 = 16;
const ID_BYTES: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VirtioBlock {
    drive: u8,
    medium: Medium,
    serial: String,
    request: Option<Request>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Request {
    chain: Chain,
    kind: u32,
    offset: u64,
    length: u64,
    done: u64,
    due: Time,
}

impl Request {
    fn piece(&self) -> u64 {
        self.length.saturating_sub(self.done).min(MAX_TRANSFER)
    }

    fn begin_piece(&mut self, link: &mut Link, drive: u8) {
        let (offset, length) = (self.offset.saturating_add(self.done), self.piece());
        let transfer = match self.kind {
            T_IN => Transfer::Read { offset, length },
            T_OUT => Transfer::Write { offset, length },
            _ => Transfer::Flush,
        };
        self.due = disk::begin(link.context, drive, transfer);
    }
}

impl VirtioBlock {
    pub fn new(drive: u8, medium: Medium, serial: &str) -> VirtioBlock {
        VirtioBlock { drive, medium, serial: serial.into(), request: None }
    }

    /// Virtio has no removable media, so the driver sees a read-only disk change its size, to 0 if it is empty.
    pub fn medium_changed(&mut self, link: &mut Link, drive: u8) {
        if drive != self.drive {
            return;
        }
        self.medium = Self::disc(link.context.disk(drive).medium());
        if let Some(request) = self.request.take() {
            complete(link, &request.chain, S_IOERR, 0);
        }
        link.announce_config();
        self.serve(link);
    }

    /// What a drive for discs shows when it holds `medium`.
    pub fn disc(medium: Option<Medium>) -> Medium {
        Medium { read_only: true, ..medium.unwrap_or_default() }
    }

    /// Takes requests until one needs the disk.
    fn serve(&mut self, link: &mut Link) {
        while self.request.is_none()
            && let Some(chain) = link.pop(QUEUE)
        {
            let mut header = [0; HEADER_BYTES as usize];
            if chain.read(link.context, 0, &mut header) < header.len() || chain.writable_length() == 0 {
                complete(link, &chain, S_IOERR, 0);
                continue;
            }
            let header = u128::from_le_bytes(header);
            let (kind, offset) = (header as u32, ((header >> 64) as u64).saturating_mul(SECTOR));
            let room = chain.writable_length() - 1;
            let length = if kind == T_IN { room } else { chain.readable_length() - HEADER_BYTES };
            let fits = length.is_multiple_of(SECTOR) && offset.saturating_add(length) <= self.medium.bytes();
            match kind {
                T_IN | T_OUT if !fits || kind == T_OUT && self.medium.read_only => complete(link, &chain, S_IOERR, 0),
                T_IN | T_OUT | T_FLUSH => {
                    let length = if kind == T_FLUSH { 0 } else { length };
                    let request = Request { chain, kind, offset, length, done: 0, due: Time::NEVER };
                    self.request.insert(request).begin_piece(link, self.drive);
                }
                T_GET_ID => {
                    let mut id = self.serial.clone().into_bytes();
                    id.resize(room.min(ID_BYTES as u64) as usize, 0);
                    chain.write(link.context, 0, &id);
                    complete(link, &chain, S_OK, id.len() as u64);
                }
                _ => complete(link, &chain, S_UNSUPP, 0),
            }
        }
    }
}

fn complete(link: &mut Link, chain: &Chain, status: u8, data_bytes: u64) {
    let written = chain.write(link.context, chain.writable_length().saturating_sub(1), &[status]);
    link.push(QUEUE, chain, (data_bytes as u32).wrapping_add(written as u32));
}

impl VirtioDevice for VirtioBlock {
    const ID: u16 = 2;
    const PCI_DEVICE: u16 = 0x1001;
    const PCI_CLASS: u32 = 0x01_00_00;
    const QUEUE_SIZES: &'static [u16] = &[QUEUE_SIZE];

    fn features(&self) -> u64 {
        F_SEG_MAX | F_GEOMETRY | F_BLK_SIZE | F_FLUSH | if self.medium.read_only { F_RO } else { 0 }
    }

    fn config(&self) -> Vec<u8> {
        let (size_max, seg_max) = (0u32, u32::from(QUEUE_SIZE) - 2);
        let geometry = Geometry::USUAL;
        [
            &self.medium.sectors.to_le_bytes()[..],
            &size_max.to_le_bytes(),
            &seg_max.to_le_bytes(),
            &geometry.cylinders(self.medium.sectors).to_le_bytes(),
            &[geometry.heads, geometry.sectors],
            &(SECTOR as u32).to_le_bytes(),
        ]
        .concat()
    }

    fn reset(&mut self, link: &mut Link) {
        self.request = None;
        link.context.disk(self.drive).finish();
    }

    fn notified(&mut self, link: &mut Link, _: usize) {
        self.serve(link);
    }

    fn deadline(&self) -> Time {
        self.request.as_ref().map_or(Time::NEVER, |request| request.due)
    }

    fn on_timer(&mut self, link: &mut Link) {
        let Some(mut request) = self.request.take() else { return };
        let piece = request.piece();
        match request.kind {
            T_IN => {
                let bytes = link.context.disk(self.drive).finish_read(piece as usize);
                request.chain.write(link.context, request.done, &bytes);
            }
            T_OUT => {
                let mut bytes = vec![0; piece as usize];
                request.chain.read(link.context, request.done.saturating_add(HEADER_BYTES), &mut bytes);
                link.context.disk(self.drive).finish_write(&bytes);
            }
            _ => link.context.disk(self.drive).finish(),
        }
        request.done += piece;
        if request.done < request.length {
            return self.request.insert(request).begin_piece(link, self.drive);
        }
        complete(link, &request.chain, S_OK, if request.kind == T_IN { request.length } else { 0 });
        self.serve(link);
    }

    fn check(&self, built: &Self) -> Result<(), String> {
        let may_be_another_disc = self.medium.read_only && built.medium.read_only;
        let is_same = self.drive == built.drive && (self.medium == built.medium || may_be_another_disc);
        require(is_same, "it is of another disk")
    }
}
