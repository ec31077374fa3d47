//! Everything in the PC but its processors and memory: the devices, and the wires between them.

use std::any::Any;

use retake_devices::chipset::IsaBridge;
use retake_devices::{Context, Signal};
use retake_engine::Core;
use serde::{Deserialize, Serialize};

use super::catalog::{ISA_BRIDGE, PIT, RTC};
use super::interrupts::Interrupts;
use super::layout::Layout;
use super::pci_host::pirq;
use super::routes::{self, Routes};
use crate::Time;
use crate::slot::{Effect, Plugged, Shared, Slot};

/// The board's own registers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latches {
    pub pci_address: u32,
    /// The levels of the ISA interrupt lines.
    irqs: u16,
    legacy_replacement: bool,
    /// The kernel has not run yet, so its random seed can still be replaced.
    pub kernel_unstarted: bool,
}

/// What the current step has asked of the machine as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    pub reset: bool,
    pub power_off: bool,
    pub a20: Option<bool>,
}

pub struct Board {
    pub layout: Layout,
    pub slots: Vec<Slot>,
    pub shared: Shared,
    pub interrupts: Interrupts,
    pub latches: Latches,
    pub requests: Requests,
    pub routes: Routes,
    /// The earliest of the slots' deadlines.
    slots_deadline: Time,
}

impl Board {
    pub fn new(slots: Vec<Slot>, layout: Layout, processors: u32) -> Board {
        Board {
            layout,
            slots,
            shared: Shared::default(),
            interrupts: Interrupts::new(processors as usize),
            latches: Latches::default(),
            requests: Requests::default(),
            routes: Routes::default(),
            slots_deadline: Time::NEVER,
        }
    }

    pub fn memory_size(&self) -> usize {
        self.slots.iter().map(|slot| slot.memory.end).fold(self.layout.device_memory_offset(), usize::max)
    }

    pub fn reset(&mut self, core: &mut Core, now: Time) {
        self.interrupts = Interrupts::new(self.interrupts.bus.apics.len());
        (self.latches, self.requests) = Default::default();
        self.slots.iter_mut().for_each(Slot::reset_wiring);
        for slot in 0..self.slots.len() {
            self.call(slot, core, now, |device, context| device.reset(context));
        }
        self.rebuild_caches(core);
    }

    /// Follows a change to a configuration space, or a restore.
    pub fn rebuild_caches(&mut self, core: &mut Core) {
        self.routes.rebuild(&self.slots);
        core.set_memory_map(&routes::memory_map(&self.layout, &self.slots));
        self.find_slots_deadline();
    }

    /// Calls a device, and then acts on what it did to its wires.
    #[inline]
    pub fn call<R>(
        &mut self,
        slot: usize,
        core: &mut Core,
        now: Time,
        action: impl FnOnce(&mut dyn Plugged, &mut dyn Context) -> R,
    ) -> R {
        let deadline = self.slots[slot].deadline;
        let result = self.slots[slot].call(&mut self.shared, core, now, action);
        if self.slots[slot].deadline != deadline {
            self.find_slots_deadline();
        }
        if !self.shared.effects.is_empty() {
            self.apply_effects(slot);
        }
        result
    }

    /// The `nth` device of a type.
    pub fn find<D: Any>(&self, nth: usize) -> Option<(usize, &D)> {
        self.slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.downcast()?))).nth(nth)
    }

    /// Calls the `nth` device of a type, if there is one.
    pub fn with<D: Any, R>(
        &mut self,
        nth: usize,
        core: &mut Core,
        now: Time,
        action: impl FnOnce(&mut D, &mut dyn Context) -> R,
    ) -> Option<R> {
        let (slot, _) = self.find::<D>(nth)?;
        self.call(slot, core, now, |device, context| Some(action((device as &mut dyn Any).downcast_mut()?, context)))
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.interrupts.bus.apics.iter().map(|apic| apic.deadline()).fold(self.slots_deadline, Time::min)
    }

    /// Fires each timer that is due, once, in a fixed order.
    #[inline]
    pub fn fire_timers(&mut self, core: &mut Core, now: Time) {
        let due = |deadline: Time| deadline <= now && deadline != Time::NEVER;
        if due(self.slots_deadline) {
            for slot in 0..self.slots.len() {
                if due(self.slots[slot].deadline) {
                    self.call(slot, core, now, |device, context| device.on_timer(context));
                }
            }
        }
        for apic in self.interrupts.bus.apics.iter_mut().filter(|apic| due(apic.deadline())) {
            apic.on_timer(now);
        }
    }

    /// Brings the interrupt controllers' inputs in line with the devices' outputs.
    pub fn update_irqs(&mut self) {
        let pci_routes = IsaBridge::pci_routes(&self.slots[ISA_BRIDGE].wiring.config);
        let mut irqs = 0;
        for (index, slot) in self.slots.iter().enumerate() {
            if !(self.latches.legacy_replacement && matches!(index, PIT | RTC)) {
                irqs |= slot.wiring.irqs;
            }
            if let Some(pirq) = slot.pci.as_ref().filter(|_| slot.asserts_pci_irq()).and_then(pirq) {
                irqs |= pci_routes[usize::from(pirq)].map_or(0, |irq| 1 << irq);
            }
        }
        let changed = std::mem::replace(&mut self.latches.irqs, irqs) ^ irqs;
        for irq in (0..16).filter(|irq| changed >> irq & 1 != 0) {
            self.interrupts.set_irq(irq, irqs >> irq & 1 != 0);
        }
    }

    fn find_slots_deadline(&mut self) {
        self.slots_deadline = self.slots.iter().map(|slot| slot.deadline).fold(Time::NEVER, Time::min);
    }

    fn apply_effects(&mut self, slot: usize) {
        let mut effects = std::mem::take(&mut self.shared.effects);
        for effect in effects.drain(..) {
            match effect {
                Effect::Irqs(irqs) => self.slots[slot].wiring.irqs = irqs,
                Effect::PciIrq(level) => self.slots[slot].set_pci_irq(level),
                Effect::Signal(Signal::Reset) => self.requests.reset = true,
                Effect::Signal(Signal::PowerOff) => self.requests.power_off = true,
                Effect::Signal(Signal::A20(enabled)) => self.requests.a20 = Some(enabled),
                Effect::Signal(Signal::LegacyReplacement(on)) => self.latches.legacy_replacement = on,
                Effect::Signal(Signal::IoApicPin { pin, level }) => self.interrupts.set_pin(pin, level),
            }
            self.update_irqs();
        }
        self.shared.effects = effects;
    }
}
