//! The drives as a machine's user sees them, and their overlays as pages.

use std::borrow::Cow;

use retake_devices::disk::Medium;

use super::overlay::MAX_PAGES;
use super::{BLOCK, BaseRead, BaseWatch, Drive, DriveHost, Drives};
use crate::state::invalid;
use crate::system::with_system;
use crate::{Epoch, Error, Machine, PAGE_SIZE, Page};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DriveStatus {
    pub medium: Option<Medium>,
    /// The guest has locked the tray.
    pub locked: bool,
    pub tray_open: bool,
    /// How much has been written that is not in the base.
    pub overlay_bytes: u64,
}

/// A drive is named by its place in the description. A number past those panics.
impl Machine {
    /// Gives a drive its host, with an empty overlay. Without one, a drive's first transfer is a host error.
    pub fn connect_drive(&mut self, drive: u8, host: Box<dyn DriveHost>) {
        self.drives_mut().touch(drive).host = Some(host);
    }

    pub fn drive_status(&self, drive: u8) -> DriveStatus {
        let Drive { state, overlay, .. } = &self.drives().all[usize::from(drive)];
        let (locked, tray_open) = with_system!(&self.system, |system| system.tray(drive)).unwrap_or_default();
        DriveStatus { medium: state.medium, locked, tray_open, overlay_bytes: overlay.blocks().len() as u64 * BLOCK }
    }

    /// Whether a disk is busy, so that an idle wait should take no wall time.
    pub fn is_transferring(&self) -> bool {
        self.drives().all.iter().any(|drive| drive.state.transfer.is_some())
    }

    /// Has the hosts do what the next step needs. [`run`](Self::run) does so by itself, but a step taken by
    /// [`apply`](Self::apply) after a failure here would give the guest zeros for data.
    pub fn prepare_drives(&mut self) -> Result<(), Error> {
        self.drives_mut().prepare()
    }

    /// Hands the hosts what the last step wrote.
    pub fn store_drives(&mut self) -> Result<(), Error> {
        self.drives_mut().all.iter_mut().try_for_each(Drive::store).map_err(Error::Disk)
    }

    /// Why the last run stopped with [`Stop::HostError`](crate::Stop::HostError).
    pub fn take_host_error(&mut self) -> Option<Error> {
        self.drives_mut().failure.take()
    }

    /// Starts afresh to collect each block of a base that the machine needs from here on, or stops.
    pub fn watch_base_reads(&mut self, enabled: bool) {
        for number in 0..self.drives().all.len() {
            let drive = self.drives_mut().touch(number as u8);
            (drive.watch, drive.fetched) = (enabled.then(BaseWatch::default), None);
        }
    }

    pub fn take_base_reads(&mut self) -> Vec<BaseRead> {
        let watches = self.drives_mut().all.iter_mut().filter_map(|drive| drive.watch.as_mut());
        watches.flat_map(|watch| std::mem::take(&mut watch.reads)).collect()
    }

    /// Replaces a drive's overlay by the first `bytes` of what its host holds now. No recording can follow that.
    pub fn adopt_overlay(&mut self, drive: u8, bytes: u64) -> Result<(), Error> {
        let drive = self.drives_mut().touch(drive);
        drive.overlay.clear();
        drive.fetched = None;
        let mut contents = [0; PAGE_SIZE];
        for page in 0..(bytes / BLOCK).min(MAX_PAGES as u64) {
            drive.host().and_then(|host| host.read_overlay(page * BLOCK, &mut contents)).map_err(Error::Disk)?;
            drive.overlay.restore(page as usize, &contents);
        }
        Ok(())
    }

    /// Writes a drive's overlay to its base. The overlay itself stays as it is.
    pub fn write_overlay_to_base(&mut self, drive: u8) -> Result<(), Error> {
        const RUN: usize = 256;
        let drive = self.drives_mut().touch(drive);
        let end = drive.state.medium.map_or(0, Medium::bytes).div_ceil(BLOCK);
        let blocks: Vec<_> = drive.overlay.blocks().map(|(block, _)| block).filter(|&block| block < end).collect();
        let mut copy = || {
            drive.store()?;
            for run in blocks.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(RUN)) {
                let mut bytes = vec![0; run.len() * PAGE_SIZE];
                drive.read_blocks(run[0], &mut bytes)?;
                drive.host()?.write_base(run[0] * BLOCK, &bytes)?;
            }
            Ok(())
        };
        copy().map_err(Error::Disk)
    }

    pub(crate) fn drives(&self) -> &Drives {
        with_system!(&self.system, |system| &system.board.shared.drives)
    }

    pub(crate) fn drives_mut(&mut self) -> &mut Drives {
        with_system!(&mut self.system, |system| &mut system.board.shared.drives)
    }
}

/// The pages of drive `n` are numbered from `(n + 1) * MAX_PAGES`, which is past any machine's memory.
impl Drives {
    fn locate(&self, number: usize) -> Result<(usize, usize), Error> {
        let drive = (number / MAX_PAGES).checked_sub(1).filter(|&drive| drive < self.all.len());
        drive.map(|drive| (drive, number % MAX_PAGES)).ok_or_else(|| no_page(number))
    }

    pub fn pages_written_since(&self, epoch: Epoch) -> impl Iterator<Item = usize> {
        (1..).zip(&self.all).flat_map(move |(place, drive)| {
            drive.overlay.pages_written_since(epoch).map(move |page| place * MAX_PAGES + page)
        })
    }

    pub fn read_page(&self, number: usize) -> Result<Cow<'_, Page>, Error> {
        let (drive, page) = self.locate(number)?;
        let (Drive { overlay, unstored, host, .. }, offset) = (&self.all[drive], page as u64 * BLOCK);
        if let Some(known) = overlay.known_page(page) {
            return Ok(Cow::Owned(known));
        }
        let mut on_the_way = unstored.iter().rev().filter(|run| !run.to_base);
        if let Some(page) =
            on_the_way.find_map(|run| run.bytes.get(offset.checked_sub(run.offset)? as usize..)?.first_chunk())
        {
            return Ok(Cow::Borrowed(page));
        }
        let mut bytes = [0; PAGE_SIZE];
        host.as_ref().ok_or_else(|| no_page(number))?.read_overlay(offset, &mut bytes).map_err(Error::Disk)?;
        Ok(Cow::Owned(bytes))
    }

    pub fn restore_page(&mut self, number: usize, bytes: &Page) -> Result<(), Error> {
        let (drive, page) = self.locate(number)?;
        let drive = self.touch(drive as u8);
        if drive.overlay.holds(page, bytes) {
            return Ok(());
        }
        if !drive.overlay.is_within_reach(page) {
            return Err(no_page(number));
        }
        drive.store().map_err(Error::Disk)?;
        let passed_over = (drive.overlay.pages..page).map(|page| (page, &[0; PAGE_SIZE]));
        for (page, bytes) in passed_over.chain([(page, bytes)]) {
            drive.host().and_then(|host| host.write_overlay(page as u64 * BLOCK, bytes)).map_err(Error::Disk)?;
            drive.overlay.restore(page, bytes);
        }
        drive.fetched = None;
        Ok(())
    }

    /// The hash of each overlay, under the name of its part.
    pub fn hashes(&self) -> impl Iterator<Item = (String, u64)> {
        self.all.iter().map(|drive| (format!("overlay{}", drive.number), drive.overlay.hash))
    }
}

fn no_page(number: usize) -> Error {
    invalid("ram", format!("there is no page {number}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DriveDescription;

    /// Holds the pages of an earlier overlay.
    struct Stale;

    impl DriveHost for Stale {
        fn read_base(&mut self, _: u64, _: u64, _: &mut [u8]) -> Result<(), String> {
            unreachable!()
        }

        fn writes_through(&self) -> bool {
            false
        }

        fn write_base(&mut self, _: u64, _: &[u8]) -> Result<(), String> {
            unreachable!()
        }

        fn read_overlay(&self, _: u64, bytes: &mut [u8]) -> Result<(), String> {
            bytes.fill(0xaa);
            Ok(())
        }

        fn write_overlay(&mut self, _: u64, _: &[u8]) -> Result<(), String> {
            Ok(())
        }

        fn flush(&mut self) -> Result<(), String> {
            Ok(())
        }
    }

    #[test]
    fn a_restored_block_of_zeros_reads_as_zeros() {
        let [mut original, mut copy] = [(); 2].map(|()| Drives::new(&[DriveDescription::usual_cd()]));
        original.all[0].host = Some(Box::new(Stale));
        copy.all[0].host = Some(Box::new(Stale));
        let written = [[0xaa; PAGE_SIZE], [0; PAGE_SIZE]].concat();
        original.all[0].overlay.write(7, written.clone());
        for number in original.pages_written_since(Epoch::START) {
            copy.restore_page(number, &original.read_page(number).unwrap()).unwrap();
        }
        let mut read = vec![1; written.len()];
        copy.all[0].read_blocks(7, &mut read).unwrap();
        assert!(read == written);
    }
}
