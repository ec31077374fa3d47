//! The machine's drives: each a fixed base, which the host supplies, under a copy-on-write overlay.
//!
//! The host is only ever called between steps. What a transfer will need is fetched after the step that begins it,
//! and what it wrote is stored after the step that finishes it. So a host that fails stops the machine at a position
//! like any other, and trying again changes nothing that the guest can see.

mod access;
mod overlay;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use retake_devices::disk::{Disk, MAX_TRANSFER, Medium, Transfer};
use serde::{Deserialize, Serialize};

pub use self::access::DriveStatus;
use self::overlay::Overlay;
use crate::{Epoch, Error, PAGE_SIZE};

/// The unit in which bases are read and overlays are kept.
const BLOCK: u64 = PAGE_SIZE as u64;
pub const MAX_DRIVES: usize = 30;
/// A run returns after moving this much, so that its caller gets a turn.
const BYTES_PER_RUN: u64 = 4 << 20;

/// One drive of a machine's description.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DriveDescription {
    /// What the user calls it.
    pub name: String,
    /// A second name: that of the device, where the first is that of its image.
    #[serde(default)]
    pub device_id: Option<String>,
    pub attachment: Attachment,
    /// What is in it at power-on.
    pub medium: Option<Medium>,
    /// The serial number that the guest sees.
    #[serde(default)]
    pub serial: String,
    /// The firmware tries drives that have one first, from the lowest up.
    #[serde(default)]
    pub boot_index: Option<u32>,
}

impl DriveDescription {
    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.device_id.as_deref() == Some(name)
    }

    /// The empty CD drive that a PC has unless told otherwise.
    pub fn usual_cd() -> DriveDescription {
        let attachment = Attachment::IdeCd(2);
        DriveDescription {
            name: "ide1-cd0".into(),
            device_id: None,
            attachment,
            medium: None,
            serial: String::new(),
            boot_index: None,
        }
    }
}

/// IDE drives count from the primary master (0) to the secondary slave (3), and floppy drives from A (0) to B (1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Attachment {
    IdeDisk(u8),
    IdeCd(u8),
    Floppy(u8),
    Virtio,
    VirtioMmio,
    /// A read-only virtio disk whose medium can be changed, for boards without IDE.
    VirtioCd,
}

impl Attachment {
    pub fn is_removable(self) -> bool {
        self.is_cd() || matches!(self, Attachment::Floppy(_))
    }

    pub fn is_cd(self) -> bool {
        matches!(self, Attachment::IdeCd(_) | Attachment::VirtioCd)
    }
}

/// The host's end of a drive. An error is a line for the user, and the same call may be made again.
pub trait DriveHost: Send {
    /// Reads whole 4 KiB blocks of the medium with this id, with zeros past its end.
    fn read_base(&mut self, medium: u64, offset: u64, bytes: &mut [u8]) -> Result<(), String>;

    /// Whether writes go to the base. It may be so only while the overlay is empty, and nothing is recorded.
    fn writes_through(&self) -> bool;

    fn write_base(&mut self, offset: u64, bytes: &[u8]) -> Result<(), String>;

    /// Reads what `write_overlay` wrote.
    fn read_overlay(&self, offset: u64, bytes: &mut [u8]) -> Result<(), String>;

    fn write_overlay(&mut self, offset: u64, bytes: &[u8]) -> Result<(), String>;

    /// The guest wants what it has written to last.
    fn flush(&mut self) -> Result<(), String>;
}

/// Blocks of a base, as the machine first read them.
pub struct BaseRead {
    pub drive: u8,
    pub medium: u64,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// Collects the base blocks that are read, each once.
#[derive(Default)]
struct BaseWatch {
    /// A bit for each block, by medium and by block number over 64.
    seen: BTreeMap<(u64, u64), u64>,
    reads: Vec<BaseRead>,
}

impl BaseWatch {
    fn note(&mut self, drive: u8, medium: u64, offset: u64, bytes: &[u8]) {
        for (block, bytes) in (offset / BLOCK..).zip(bytes.chunks(PAGE_SIZE)) {
            let (seen, bit) = (self.seen.entry((medium, block / 64)).or_default(), 1 << (block % 64));
            if std::mem::replace(seen, *seen | bit) & bit != 0 {
                continue;
            }
            let offset = block * BLOCK;
            match self.reads.last_mut() {
                Some(last) if (last.medium, last.offset + last.bytes.len() as u64) == (medium, offset) => {
                    last.bytes.extend_from_slice(bytes);
                }
                _ => self.reads.push(BaseRead { drive, medium, offset, bytes: bytes.to_vec() }),
            }
        }
    }
}

/// A drive's saved state. Its overlay is saved as pages.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DriveState {
    pub medium: Option<Medium>,
    transfer: Option<Transfer>,
}

impl DriveState {
    /// The bytes of the transfer that lie on the medium.
    fn range(&self) -> Range<u64> {
        let size = self.medium.map_or(0, Medium::bytes);
        match self.transfer {
            Some(Transfer::Read { offset, length } | Transfer::Write { offset, length }) => {
                offset.min(size)..offset.saturating_add(length.min(MAX_TRANSFER)).min(size)
            }
            _ => 0..0,
        }
    }

    fn blocks(&self) -> Range<u64> {
        let range = self.range();
        if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) }
    }
}

/// Bytes on their way to the host.
struct Unstored {
    to_base: bool,
    offset: u64,
    bytes: Vec<u8>,
}

pub(crate) struct Drive {
    number: u8,
    pub state: DriveState,
    overlay: Overlay,
    host: Option<Box<dyn DriveHost>>,
    /// The blocks that the transfer touches. Of those that a write replaces whole, it holds zeros.
    fetched: Option<Vec<u8>>,
    unstored: VecDeque<Unstored>,
    watch: Option<BaseWatch>,
}

impl Drive {
    fn host(&mut self) -> Result<&mut dyn DriveHost, String> {
        Ok(self.host.as_deref_mut().ok_or("the drive is not connected to the host")?)
    }

    pub fn restore(&mut self, state: DriveState) {
        (self.state, self.fetched) = (state, None);
    }

    pub fn change_medium(&mut self, medium: Option<Medium>) {
        self.restore(DriveState { medium, transfer: None });
        self.overlay.clear();
    }

    fn store(&mut self) -> Result<(), String> {
        while let Some(next) = self.unstored.pop_front() {
            let write = if next.to_base { DriveHost::write_base } else { DriveHost::write_overlay };
            let Some(host) = self.host.as_deref_mut() else { continue };
            write(host, next.offset, &next.bytes).inspect_err(|_| self.unstored.push_front(next))?;
        }
        Ok(())
    }

    /// Tells how many bytes the transfer moves, if it was not fetched before.
    fn fetch(&mut self) -> Result<u64, String> {
        let Some(transfer) = self.state.transfer.filter(|_| self.fetched.is_none()) else { return Ok(0) };
        let (range, blocks) = (self.state.range(), self.state.blocks());
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize * PAGE_SIZE];
        match transfer {
            Transfer::Flush => self.host()?.flush()?,
            Transfer::Read { .. } => self.read_blocks(blocks.start, &mut bytes)?,
            Transfer::Write { .. } => {
                self.overlay.check_room()?;
                for (block, bytes) in blocks.zip(bytes.chunks_mut(PAGE_SIZE)) {
                    if block * BLOCK < range.start || range.end < (block + 1) * BLOCK {
                        self.read_blocks(block, bytes)?;
                    }
                }
            }
        }
        Ok(self.fetched.insert(bytes).len() as u64)
    }

    fn read_blocks(&mut self, mut block: u64, mut bytes: &mut [u8]) -> Result<(), String> {
        let medium = self.state.medium.map_or(0, |medium| medium.id);
        while !bytes.is_empty() {
            let (page, count) = self.overlay.run(block, bytes.len() / PAGE_SIZE);
            let (run, rest) = bytes.split_at_mut(count * PAGE_SIZE);
            match page {
                Some(page) if self.overlay.is_zero(page) => run.fill(0),
                Some(page) => self.host()?.read_overlay(page as u64 * BLOCK, run)?,
                None => {
                    self.host()?.read_base(medium, block * BLOCK, run)?;
                    self.watch.iter_mut().for_each(|watch| watch.note(self.number, medium, block * BLOCK, run));
                }
            }
            (block, bytes) = (block + count as u64, rest);
        }
        Ok(())
    }

    /// Ends the transfer, and gives its blocks with the place of its own bytes among them.
    fn take_fetched(&mut self) -> (Vec<u8>, Range<usize>) {
        let (range, blocks) = (self.state.range(), self.state.blocks());
        let mut bytes = self.fetched.take().unwrap_or_default();
        bytes.resize((blocks.end - blocks.start) as usize * PAGE_SIZE, 0);
        self.state.transfer = None;
        let start = if range.is_empty() { 0 } else { (range.start % BLOCK) as usize };
        (bytes, start..start + (range.end - range.start) as usize)
    }
}

impl Disk for Drive {
    fn medium(&self) -> Option<Medium> {
        self.state.medium
    }

    fn begin(&mut self, transfer: Transfer) {
        (self.state.transfer, self.fetched) = (Some(transfer), None);
    }

    fn finish_read(&mut self, length: usize) -> Vec<u8> {
        let (mut bytes, own) = self.take_fetched();
        bytes.truncate(own.end);
        bytes.drain(..own.start);
        bytes.resize(length, 0);
        bytes
    }

    fn finish_write(&mut self, new: &[u8]) {
        let (first, is_write) =
            (self.state.blocks().start, matches!(self.state.transfer, Some(Transfer::Write { .. })));
        let (mut bytes, own) = self.take_fetched();
        let Some(new) = new.get(..own.len()).filter(|new| is_write && !new.is_empty()) else { return };
        bytes[own].copy_from_slice(new);
        if self.host.as_ref().is_some_and(|host| host.writes_through()) {
            self.unstored.push_back(Unstored { to_base: true, offset: first * BLOCK, bytes });
        } else {
            let runs = self.overlay.write(first, bytes).into_iter();
            self.unstored.extend(runs.map(|(page, bytes)| Unstored {
                to_base: false,
                offset: page as u64 * BLOCK,
                bytes,
            }));
        }
    }

    fn finish(&mut self) {
        (self.state.transfer, self.fetched) = (None, None);
    }
}

#[derive(Default)]
pub(crate) struct Drives {
    pub all: Vec<Drive>,
    /// The host may have something to fetch or to store.
    touched: bool,
    moved: u64,
    /// Why the last run stopped with [`Stop::HostError`](crate::Stop::HostError).
    pub failure: Option<Error>,
}

impl Drives {
    pub fn new(descriptions: &[DriveDescription]) -> Drives {
        let drive = |(number, description): (u8, &DriveDescription)| Drive {
            number,
            state: DriveState { medium: description.medium, transfer: None },
            overlay: Overlay::default(),
            host: None,
            fetched: None,
            unstored: VecDeque::new(),
            watch: None,
        };
        Drives { all: (0..).zip(descriptions).map(drive).collect(), ..Drives::default() }
    }

    /// The drive of this number, which the machine has.
    pub fn touch(&mut self, number: u8) -> &mut Drive {
        self.touched = true;
        &mut self.all[usize::from(number)]
    }

    /// Gets ready for the next step.
    #[inline]
    pub fn prepare(&mut self) -> Result<(), Error> {
        if self.touched {
            for drive in &mut self.all {
                self.moved += drive.store().and_then(|()| drive.fetch()).map_err(Error::Disk)?;
            }
            self.touched = false;
        }
        Ok(())
    }

    /// Whether much has been moved since it last said so.
    #[inline]
    pub fn has_moved_much(&mut self) -> bool {
        self.moved >= BYTES_PER_RUN && std::mem::take(&mut self.moved) > 0
    }

    pub fn begin_epoch(&mut self, ended: Epoch) {
        self.all.iter_mut().for_each(|drive| drive.overlay.latest_ended = ended);
    }
}
