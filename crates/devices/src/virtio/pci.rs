//! The transitional PCI transport: legacy registers in a port BAR, and those of virtio 1.0 in a memory BAR.
//!
//! It interrupts through its pin, with no MSI-X, and has no window onto the BARs in its configuration space.

use super::{Virtio, VirtioDevice, offered_features, read_config, set_word, word};
use crate::pci::{self, Bar, Identity, Register};
use crate::{Address, Context};

pub(super) const VENDOR: u16 = 0x1af4;
const LEGACY_BAR: u8 = 0;
const MODERN_BAR: u8 = 4;
const NO_VECTOR: u64 = 0xffff;

mod legacy {
    pub const DEVICE_FEATURES: u64 = 0;
    pub const DRIVER_FEATURES: u64 = 4;
    pub const QUEUE_ADDRESS: u64 = 8;
    pub const QUEUE_SIZE: u64 = 12;
    pub const QUEUE_SELECT: u64 = 14;
    pub const QUEUE_NOTIFY: u64 = 16;
    pub const DEVICE_STATUS: u64 = 18;
    pub const ISR_STATUS: u64 = 19;
    pub const DEVICE_CONFIG: u64 = 20;
    pub const LENGTH: u32 = 128;
}

// The four structures of the memory BAR.
const STRUCTURE_LENGTH: u32 = 0x1000;
const COMMON: u64 = 0;
const ISR: u64 = 0x1000;
const DEVICE_CONFIG: u64 = 0x2000;
const NOTIFY: u64 = 0x3000;

const DEVICE_FEATURE_SELECT: u64 = 0x00;
const DEVICE_FEATURE: u64 = 0x04;
const DRIVER_FEATURE_SELECT: u64 = 0x08;
const DRIVER_FEATURE: u64 = 0x0c;
const CONFIG_MSIX_VECTOR: u64 = 0x10;
const NUM_QUEUES: u64 = 0x12;
const DEVICE_STATUS: u64 = 0x14;
const QUEUE_SELECT: u64 = 0x16;
const QUEUE_SIZE: u64 = 0x18;
const QUEUE_MSIX_VECTOR: u64 = 0x1a;
const QUEUE_ENABLE: u64 = 0x1c;
const QUEUE_DESC: u64 = 0x20;
const QUEUE_DRIVER: u64 = 0x28;
const QUEUE_DEVICE: u64 = 0x30;
const COMMON_END: u64 = 0x38;

const FIRST_CAPABILITY: u8 = 0x40;
/// Room for the notification capability's multiplier, which is zero: all queues share one address.
const CAPABILITY_LENGTH: u8 = 20;
const CAPABILITY_VENDOR: u8 = 9;
/// Each structure's `cfg_type` and place.
const CAPABILITIES: [(u8, u64); 4] = [(1, COMMON), (2, NOTIFY), (3, ISR), (4, DEVICE_CONFIG)];

impl<D: VirtioDevice> Virtio<D> {
    pub(super) fn identity() -> Identity {
        let mut bars = [Bar::Unused; 6];
        bars[usize::from(LEGACY_BAR)] = Bar::Ports(legacy::LENGTH);
        bars[usize::from(MODERN_BAR)] = Bar::Registers(4 * STRUCTURE_LENGTH);
        let identity = Identity::new(VENDOR, D::PCI_DEVICE, D::PCI_CLASS);
        Identity { subsystem: (VENDOR, D::ID), interrupt_pin: 1, bars, registers: capabilities(), ..identity }
    }

    pub(super) fn read_pci(&mut self, address: Address, size: u8) -> u64 {
        match address {
            Address::Bar { index: LEGACY_BAR, offset } => self.read_legacy(offset, size),
            _ => self.read_modern(address.offset(), size),
        }
    }

    pub(super) fn write_pci(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        match address {
            Address::Bar { index: LEGACY_BAR, offset } => self.write_legacy(context, offset, size, value),
            _ => self.write_modern(context, address.offset(), size, value),
        }
    }

    fn read_legacy(&mut self, offset: u64, size: u8) -> u64 {
        match offset {
            legacy::DEVICE_FEATURES => word(offered_features(&self.device), 0).into(),
            legacy::DRIVER_FEATURES => self.common.driver_features,
            legacy::QUEUE_ADDRESS => self.common.selected().map_or(0, |queue| queue.legacy_page()),
            legacy::QUEUE_SIZE => self.read_modern(QUEUE_SIZE, size),
            legacy::QUEUE_SELECT => self.read_modern(QUEUE_SELECT, size),
            legacy::DEVICE_STATUS => self.read_modern(DEVICE_STATUS, size),
            legacy::ISR_STATUS => self.read_modern(ISR, size),
            legacy::DEVICE_CONFIG.. => read_config(&self.device, offset - legacy::DEVICE_CONFIG, size),
            _ => 0,
        }
    }

    fn write_legacy(&mut self, context: &mut dyn Context, offset: u64, size: u8, value: u64) {
        match offset {
            legacy::DRIVER_FEATURES => {
                self.common.driver_features = u64::from(value as u32) & offered_features(&self.device);
            }
            legacy::QUEUE_ADDRESS => {
                if let Some(queue) = self.common.selected() {
                    queue.set_legacy_page(value as u32);
                }
            }
            legacy::QUEUE_SELECT => self.write_modern(context, QUEUE_SELECT, size, value),
            legacy::QUEUE_NOTIFY => self.write_modern(context, NOTIFY, size, value),
            legacy::DEVICE_STATUS => {
                self.write_modern(context, DEVICE_STATUS, size, value);
                // Some old drivers never make the function a bus master.
                let command = context.config().get(pci::COMMAND, 2);
                if value as u8 != 0 {
                    context.config().set(pci::COMMAND, 2, command | pci::COMMAND_BUS_MASTER);
                }
            }
            _ => {}
        }
    }

    /// The address register of the selected queue that covers `offset`.
    fn queue_address(&mut self, offset: u64) -> Option<&mut u64> {
        let queue = self.common.selected()?;
        match offset & !4 {
            QUEUE_DESC => Some(&mut queue.descriptors),
            QUEUE_DRIVER => Some(&mut queue.available),
            QUEUE_DEVICE => Some(&mut queue.used),
            _ => None,
        }
    }

    fn read_modern(&mut self, offset: u64, size: u8) -> u64 {
        let common = &mut self.common;
        match offset {
            DEVICE_FEATURE_SELECT => common.device_feature_select.into(),
            DEVICE_FEATURE => common.device_feature_word(&self.device).into(),
            DRIVER_FEATURE_SELECT => common.driver_feature_select.into(),
            DRIVER_FEATURE => word(common.driver_features, common.driver_feature_select).into(),
            CONFIG_MSIX_VECTOR | QUEUE_MSIX_VECTOR => NO_VECTOR,
            NUM_QUEUES => common.queues.len() as u64,
            DEVICE_STATUS => common.status.into(),
            QUEUE_SELECT => common.queue_select.into(),
            QUEUE_SIZE => common.selected().map_or(0, |queue| queue.size.into()),
            QUEUE_ENABLE => common.selected().is_some_and(|queue| queue.enabled).into(),
            QUEUE_DESC..COMMON_END => self.queue_address(offset).map_or(0, |address| *address >> (8 * (offset & 4))),
            ISR => std::mem::take(&mut common.interrupts).into(),
            DEVICE_CONFIG..NOTIFY => read_config(&self.device, offset - DEVICE_CONFIG, size),
            _ => 0,
        }
    }

    fn write_modern(&mut self, context: &mut dyn Context, offset: u64, size: u8, value: u64) {
        let common = &mut self.common;
        match offset {
            DEVICE_FEATURE_SELECT => common.device_feature_select = value as u32,
            DRIVER_FEATURE_SELECT => common.driver_feature_select = value as u32,
            DRIVER_FEATURE => common.set_driver_feature_word(value as u32),
            DEVICE_STATUS => common.set_status(context, &mut self.device, value as u8),
            QUEUE_SELECT => common.queue_select = value as u16,
            QUEUE_SIZE => common.resize_selected::<D>(value as u16),
            QUEUE_ENABLE => {
                if let Some(queue) = common.selected() {
                    queue.enabled = value & 1 != 0;
                }
            }
            QUEUE_DESC..COMMON_END => match self.queue_address(offset) {
                Some(address) if size == 8 => *address = value,
                Some(address) => set_word(address, u32::from(offset & 4 != 0), value as u32),
                None => {}
            },
            NOTIFY => common.notify(context, &mut self.device, usize::from(value as u16)),
            _ => {}
        }
    }
}

fn capabilities() -> Vec<Register> {
    let mut registers = vec![
        Register::fixed(pci::STATUS, 2, pci::STATUS_CAPABILITIES),
        Register::fixed(pci::CAPABILITIES_POINTER, 1, FIRST_CAPABILITY.into()),
    ];
    for (index, (kind, offset)) in (0..).zip(CAPABILITIES) {
        let at = FIRST_CAPABILITY + index * CAPABILITY_LENGTH;
        let next = if usize::from(index) + 1 < CAPABILITIES.len() { at + CAPABILITY_LENGTH } else { 0 };
        registers.extend([
            Register::fixed(at, 4, u32::from_le_bytes([CAPABILITY_VENDOR, next, CAPABILITY_LENGTH, kind])),
            Register::fixed(at + 4, 1, MODERN_BAR.into()),
            Register::fixed(at + 8, 4, offset as u32),
            Register::fixed(at + 12, 4, STRUCTURE_LENGTH),
        ]);
    }
    registers
}
