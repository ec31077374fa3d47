//! The firmware configuration ports, through which SeaBIOS learns about the machine. Items are read-only, without DMA.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::pci::ConfigSpace;
use crate::{Address, Context, Device, Window};

pub const SELECTOR_PORT: u16 = 0x510;
pub const RAM_SIZE: u16 = 0x03;
pub const NB_CPUS: u16 = 0x05;
pub const BOOT_MENU: u16 = 0x0e;
pub const MAX_CPUS: u16 = 0x0f;

const SIGNATURE: u16 = 0x00;
const FEATURES: u16 = 0x01;
const FILE_DIRECTORY: u16 = 0x19;
const FIRST_FILE: u16 = 0x20;
const WRITE_CHANNEL: u16 = 1 << 14;
const NAME_SIZE: usize = 56;

/// A file's name as the directory and the table loader hold it.
pub fn padded_name(name: &str) -> [u8; NAME_SIZE] {
    let mut padded = [0; NAME_SIZE];
    padded[..NAME_SIZE - 1].iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte);
    padded
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FwCfg {
    selector: u16,
    offset: u32,
    /// These follow from the machine's description.
    #[serde(skip)]
    items: BTreeMap<u16, Vec<u8>>,
}

impl FwCfg {
    pub fn new(mut items: BTreeMap<u16, Vec<u8>>, files: Vec<(String, Vec<u8>)>) -> FwCfg {
        let mut directory = (files.len() as u32).to_be_bytes().to_vec();
        for (selector, (name, data)) in (FIRST_FILE..).zip(files) {
            directory.extend((data.len() as u32).to_be_bytes());
            directory.extend(selector.to_be_bytes());
            directory.extend([0, 0]);
            directory.extend(padded_name(&name));
            items.insert(selector, data);
        }
        items.extend([(SIGNATURE, b"QEMU".to_vec()), (FEATURES, vec![1, 0, 0, 0]), (FILE_DIRECTORY, directory)]);
        FwCfg { items, ..FwCfg::default() }
    }
}

impl Device for FwCfg {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::ports(SELECTOR_PORT, 2)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        (self.selector, self.offset) = (SIGNATURE, 0);
    }

    fn read(&mut self, _: &mut dyn Context, address: Address, _: u8) -> u64 {
        let item = self.items.get(&self.selector).filter(|_| address != Address::Port(SELECTOR_PORT));
        let Some(&byte) = item.and_then(|item| item.get(self.offset as usize)) else { return 0 };
        self.offset += 1;
        byte.into()
    }

    fn write(&mut self, _: &mut dyn Context, address: Address, _: u8, value: u64) {
        if address == Address::Port(SELECTOR_PORT) {
            (self.selector, self.offset) = (value as u16 & !WRITE_CHANNEL, 0);
        }
    }

    fn inherit(&mut self, replaced: &mut FwCfg) {
        self.items = std::mem::take(&mut replaced.items);
    }
}
