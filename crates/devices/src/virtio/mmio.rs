//! The memory-mapped transport, in version 2. The board places its registers, and it drives interrupt line 0.

use super::{Virtio, VirtioDevice, read_config, set_word};
use crate::Context;

pub const LENGTH: u64 = 0x200;

const MAGIC_VALUE: u64 = 0x00;
const VERSION: u64 = 0x04;
const DEVICE_ID: u64 = 0x08;
const VENDOR_ID: u64 = 0x0c;
const DEVICE_FEATURES: u64 = 0x10;
const DEVICE_FEATURES_SEL: u64 = 0x14;
const DRIVER_FEATURES: u64 = 0x20;
const DRIVER_FEATURES_SEL: u64 = 0x24;
const QUEUE_SEL: u64 = 0x30;
const QUEUE_NUM_MAX: u64 = 0x34;
const QUEUE_NUM: u64 = 0x38;
const QUEUE_READY: u64 = 0x44;
const QUEUE_NOTIFY: u64 = 0x50;
const INTERRUPT_STATUS: u64 = 0x60;
const INTERRUPT_ACK: u64 = 0x64;
const STATUS: u64 = 0x70;
/// Each has its upper half in the next word.
const QUEUE_DESC: u64 = 0x80;
const QUEUE_DRIVER: u64 = 0x90;
const QUEUE_DEVICE: u64 = 0xa0;
/// Their lengths and bases read as ones, since there are no shared memory regions.
const SHM_LEN: u64 = 0xb0;
const SHM_END: u64 = 0xc0;
const CONFIG: u64 = 0x100;

/// The registers of a transport that has no device.
pub fn read_vacant(offset: u64) -> u64 {
    match offset {
        MAGIC_VALUE => u32::from_le_bytes(*b"virt").into(),
        VERSION => 2,
        VENDOR_ID => super::pci::VENDOR.into(),
        SHM_LEN..SHM_END => u32::MAX.into(),
        _ => 0,
    }
}

impl<D: VirtioDevice> Virtio<D> {
    pub(super) fn read_mmio(&mut self, offset: u64, size: u8) -> u64 {
        let common = &mut self.common;
        match offset {
            DEVICE_ID => D::ID.into(),
            DEVICE_FEATURES => common.device_feature_word(&self.device).into(),
            QUEUE_NUM_MAX => D::QUEUE_SIZES.get(usize::from(common.queue_select)).map_or(0, |&size| size.into()),
            QUEUE_READY => common.selected().is_some_and(|queue| queue.enabled).into(),
            INTERRUPT_STATUS => common.interrupts.into(),
            STATUS => common.status.into(),
            CONFIG.. => read_config(&self.device, offset - CONFIG, size),
            _ => read_vacant(offset),
        }
    }

    pub(super) fn write_mmio(&mut self, context: &mut dyn Context, offset: u64, value: u32) {
        let common = &mut self.common;
        match offset {
            DEVICE_FEATURES_SEL => common.device_feature_select = value,
            DRIVER_FEATURES => common.set_driver_feature_word(value),
            DRIVER_FEATURES_SEL => common.driver_feature_select = value,
            QUEUE_SEL => common.queue_select = value as u16,
            QUEUE_NUM => common.resize_selected::<D>(value as u16),
            QUEUE_NOTIFY => common.notify(context, &mut self.device, usize::from(value as u16)),
            INTERRUPT_ACK => common.interrupts &= !(value as u8),
            STATUS => common.set_status(context, &mut self.device, value as u8),
            _ => {
                let Some(queue) = common.selected() else { return };
                let half = u32::from(offset & 4 != 0);
                match offset & !4 {
                    _ if offset == QUEUE_READY => queue.enabled = value & 1 != 0,
                    QUEUE_DESC => set_word(&mut queue.descriptors, half, value),
                    QUEUE_DRIVER => set_word(&mut queue.available, half, value),
                    QUEUE_DEVICE => set_word(&mut queue.used, half, value),
                    _ => {}
                }
            }
        }
    }
}
