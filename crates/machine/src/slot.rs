//! A device as a board holds it, and the context in which it is called. Nothing here is particular to one board.

use std::any::Any;
use std::ops::Range;

use retake_devices::disk::Disk;
use retake_devices::pci::{self, ConfigSpace, Identity};
use retake_devices::{Context, Device, Signal};
use retake_engine::Core;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::drive::Drives;
use crate::entropy::Entropy;
use crate::outbox::Outbox;
use crate::state::{Part, invalid};
use crate::{Error, Output, SavedState, Time};

/// One step can clear a whole screen, so a run of such steps would keep its caller waiting for minutes.
const LONG_WRITE: usize = 16 << 10;

/// The state that the board keeps for a device.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Wiring {
    /// The interrupt lines that it holds high.
    pub irqs: u16,
    /// Of a PCI function. Its status register holds the level of the interrupt pin.
    #[serde(default, skip_serializing_if = "is_blank")]
    pub config: ConfigSpace,
}

fn is_blank(config: &ConfigSpace) -> bool {
    *config == ConfigSpace::default()
}

#[derive(Serialize, Deserialize)]
struct Saved<D, W> {
    device: D,
    wiring: W,
}

/// A [`Device`] that can be saved. Every device with serde's traits is one.
pub trait Plugged: Device + Any {
    fn part<'a>(&'a self, wiring: &'a Wiring) -> Box<dyn Part + 'a>;
    fn load(&self, state: &SavedState, name: &str) -> Result<Loaded, Error>;
    fn replace(&mut self, loaded: Box<dyn Any>);
}

/// A slot's state, validated and not yet in place.
pub struct Loaded(Box<dyn Any>, Wiring);

impl<D: Device + Any + Serialize + DeserializeOwned> Plugged for D {
    fn part<'a>(&'a self, wiring: &'a Wiring) -> Box<dyn Part + 'a> {
        Box::new(Saved { device: self, wiring })
    }

    fn load(&self, state: &SavedState, name: &str) -> Result<Loaded, Error> {
        let Saved::<D, Wiring> { device, wiring } = state.part(name)?;
        device.check(self).map_err(|reason| invalid(name, reason))?;
        Ok(Loaded(Box::new(device), wiring))
    }

    fn replace(&mut self, loaded: Box<dyn Any>) {
        let mut device = loaded.downcast::<D>().expect("a slot is restored from what it loaded");
        device.inherit(self);
        *self = *device;
    }
}

pub struct PciFunction {
    /// The device number times eight, plus the function number.
    pub address: u8,
    pub identity: Identity,
}

/// Where a board has put a device that has no address of its own.
#[derive(Clone, Copy)]
pub struct Placement {
    pub base: u64,
    pub length: u64,
    /// The board's number for the device's interrupt line.
    pub interrupt: u8,
}

/// The `nth` device of a type, and the index of its slot.
pub fn find<D: Any>(slots: &[Slot], nth: usize) -> Option<(usize, &D)> {
    slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.downcast()?))).nth(nth)
}

pub struct Slot {
    /// The name of its part of the state.
    pub name: String,
    pub device: Box<dyn Plugged>,
    pub pci: Option<PciFunction>,
    pub placement: Option<Placement>,
    pub wiring: Wiring,
    /// Where its own memory lies among the machine's pages.
    pub memory: Range<usize>,
    /// The device's, as of its last call.
    pub deadline: Time,
}

/// What a device did to its wires. The board acts on these in order, when the call returns.
#[derive(Clone, Copy)]
pub enum Effect {
    Irqs(u16),
    PciIrq(bool),
    Signal(Signal),
}

/// What all of a board's devices share.
#[derive(Default)]
pub struct Shared {
    pub entropy: Entropy,
    pub outbox: Outbox,
    pub drives: Drives,
    pub effects: Vec<Effect>,
}

impl Slot {
    pub fn downcast<D: Any>(&self) -> Option<&D> {
        (&*self.device as &dyn Any).downcast_ref()
    }

    pub fn restore(&mut self, Loaded(device, wiring): Loaded) {
        self.device.replace(device);
        self.wiring = wiring;
        self.deadline = self.device.deadline();
    }

    pub fn reset_wiring(&mut self) {
        let config = self.pci.as_ref().map(|function| ConfigSpace::at_reset(&function.identity));
        self.wiring = Wiring { irqs: 0, config: config.unwrap_or_default() };
    }

    pub fn set_pci_irq(&mut self, level: bool) {
        let others = self.wiring.config.get(pci::STATUS, 2) & !pci::STATUS_INTERRUPT;
        self.wiring.config.set(pci::STATUS, 2, others | if level { pci::STATUS_INTERRUPT } else { 0 });
    }

    pub fn asserts_pci_irq(&self) -> bool {
        pci_irq_level(&self.wiring.config) && !self.wiring.config.command(pci::COMMAND_INTERRUPT_DISABLE)
    }

    #[inline]
    pub fn call<R>(
        &mut self,
        shared: &mut Shared,
        core: &mut Core,
        now: Time,
        action: impl FnOnce(&mut dyn Plugged, &mut dyn Context) -> R,
    ) -> R {
        let mut context = SlotContext {
            now,
            core,
            shared,
            is_pci: self.pci.is_some(),
            irqs: self.wiring.irqs,
            pci_irq: pci_irq_level(&self.wiring.config),
            config: &mut self.wiring.config,
            memory: self.memory.clone(),
        };
        let result = action(&mut *self.device, &mut context);
        self.deadline = self.device.deadline();
        result
    }
}

fn pci_irq_level(config: &ConfigSpace) -> bool {
    config.get(pci::STATUS, 1) & pci::STATUS_INTERRUPT != 0
}

struct SlotContext<'a> {
    now: Time,
    core: &'a mut Core,
    shared: &'a mut Shared,
    is_pci: bool,
    irqs: u16,
    pci_irq: bool,
    config: &'a mut ConfigSpace,
    memory: Range<usize>,
}

impl SlotContext<'_> {
    fn may_dma(&self) -> bool {
        !self.is_pci || self.config.command(pci::COMMAND_BUS_MASTER)
    }

    /// The part of an access that lies in the device's own memory.
    fn own(&self, offset: u64, length: usize) -> Range<usize> {
        let start = self.memory.start + offset.min(self.memory.len() as u64) as usize;
        start..self.memory.end.min(start + length)
    }
}

impl Context for SlotContext<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn set_irq(&mut self, line: u8, level: bool) {
        let bit = 1u16.checked_shl(line.into()).unwrap_or(0);
        let irqs = if level { self.irqs | bit } else { self.irqs & !bit };
        if std::mem::replace(&mut self.irqs, irqs) != irqs {
            self.shared.effects.push(Effect::Irqs(irqs));
        }
    }

    fn set_pci_irq(&mut self, level: bool) {
        if std::mem::replace(&mut self.pci_irq, level) != level {
            self.shared.effects.push(Effect::PciIrq(level));
        }
    }

    fn dma_read(&mut self, address: u64, bytes: &mut [u8]) {
        if self.may_dma() { self.core.dma_read(address, bytes) } else { bytes.fill(0xff) }
    }

    fn dma_write(&mut self, address: u64, bytes: &[u8]) {
        if self.may_dma() {
            self.core.dma_write(address, bytes);
        }
    }

    fn read_own(&mut self, offset: u64, bytes: &mut [u8]) {
        let own = &self.core.ram()[self.own(offset, bytes.len())];
        let (inside, outside) = bytes.split_at_mut(own.len());
        inside.copy_from_slice(own);
        outside.fill(0xff);
    }

    fn write_own(&mut self, offset: u64, bytes: &[u8]) {
        let range = self.own(offset, bytes.len());
        self.core.write_ram(range.start, &bytes[..range.len()]);
        if range.len() > LONG_WRITE {
            self.shared.outbox.end_run();
        }
    }

    fn config(&mut self) -> &mut ConfigSpace {
        self.config
    }

    fn disk(&mut self, drive: u8) -> &mut dyn Disk {
        self.shared.drives.touch(drive)
    }

    fn random(&mut self) -> u64 {
        self.shared.entropy.word()
    }

    fn signal(&mut self, signal: Signal) {
        self.shared.effects.push(Effect::Signal(signal));
    }

    fn output(&mut self, output: Output) {
        self.shared.outbox.push(output);
    }

    fn output_serial(&mut self, port: u8, byte: u8) {
        self.shared.outbox.push_serial(port, byte);
    }
}
