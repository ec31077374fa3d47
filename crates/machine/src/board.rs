//! Everything in a machine but its processors and memory: the devices, and the wires between them.

use std::any::Any;

use retake_devices::{Context, Signal};
use retake_engine::Core;

use crate::Time;
use crate::routes::{self, Routes};
use crate::slot::{self, Effect, Plugged, Shared, Slot};
use crate::system::Platform;

/// What the current step has asked of the machine as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    pub reset: bool,
    pub power_off: bool,
}

pub struct Board<P> {
    pub platform: P,
    pub slots: Vec<Slot>,
    pub shared: Shared,
    pub requests: Requests,
    pub routes: Routes,
    /// The earliest of the slots' deadlines.
    slots_deadline: Time,
}

impl<P: Platform> Board<P> {
    pub fn new(platform: P, slots: Vec<Slot>) -> Board<P> {
        let (shared, requests, routes) = Default::default();
        Board { platform, slots, shared, requests, routes, slots_deadline: Time::NEVER }
    }

    /// Of all pages. Each slot's memory follows that of the one before, and the first follows RAM and the firmware.
    pub fn memory_size(&self) -> usize {
        self.slots.last().map_or(0, |slot| slot.memory.end)
    }

    pub fn reset_devices(&mut self, core: &mut Core, now: Time) {
        self.requests = Requests::default();
        self.slots.iter_mut().for_each(Slot::reset_wiring);
        for slot in 0..self.slots.len() {
            self.call(slot, core, now, |device, context| device.reset(context));
        }
        self.rebuild_caches(core);
    }

    /// Follows a change to a configuration space, or a restore.
    pub fn rebuild_caches(&mut self, core: &mut Core) {
        self.routes.rebuild(&self.slots);
        let mut regions = self.platform.memory_map(&self.slots);
        regions.extend(routes::device_memory(&self.slots));
        core.set_memory_map(&regions);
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

    /// Calls the `nth` device of a type, if there is one.
    pub fn with<D: Any, R>(
        &mut self,
        nth: usize,
        core: &mut Core,
        now: Time,
        action: impl FnOnce(&mut D, &mut dyn Context) -> R,
    ) -> Option<R> {
        let (slot, _) = slot::find::<D>(&self.slots, nth)?;
        self.call(slot, core, now, |device, context| Some(action((device as &mut dyn Any).downcast_mut()?, context)))
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.slots_deadline.min(self.platform.deadline())
    }

    /// Fires each timer that is due, once, in a fixed order.
    #[inline]
    pub fn fire_timers(&mut self, core: &mut Core, now: Time) {
        if self.slots_deadline.is_due(now) {
            for slot in 0..self.slots.len() {
                if self.slots[slot].deadline.is_due(now) {
                    self.call(slot, core, now, |device, context| device.on_timer(context));
                }
            }
        }
        self.platform.fire_timers(now);
    }

    /// The slot of the PCI function at a device and function number.
    fn function_at(&self, address: u8) -> Option<usize> {
        self.slots.iter().position(|slot| slot.pci.as_ref().is_some_and(|function| function.address == address))
    }

    pub fn read_config(&self, address: u8, (offset, size): (u8, u8)) -> u32 {
        self.function_at(address).map_or(u32::MAX, |slot| self.slots[slot].wiring.config.get(offset, size))
    }

    pub fn write_config(&mut self, core: &mut Core, now: Time, address: u8, register: (u8, u8), value: u32) {
        if let Some(slot) = self.function_at(address) {
            self.write_config_of(slot, core, now, register, value);
        }
    }

    pub fn write_config_of(&mut self, index: usize, core: &mut Core, now: Time, (offset, size): (u8, u8), value: u32) {
        let slot = &mut self.slots[index];
        let Some(function) = &slot.pci else { return };
        slot.wiring.config.write(&function.identity, offset, size, value);
        self.call(index, core, now, |device, context| device.config_written(context, offset));
        self.rebuild_caches(core);
        self.platform.update_irqs(&self.slots);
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
                Effect::Signal(signal) => self.platform.signal(signal),
            }
            self.platform.update_irqs(&self.slots);
        }
        self.shared.effects = effects;
    }
}
