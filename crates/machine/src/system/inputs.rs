//! Where each input goes. A board has one of the chips that can take it, at most.

use std::any::Any;

use retake_devices::Context;
use retake_devices::acpi_pm::AcpiPm;
use retake_devices::floppy::Floppy;
use retake_devices::i8042::I8042;
use retake_devices::ide::Ide;
use retake_devices::network::Nic;
use retake_devices::primecell::{Pl011, Pl031, Pl061};
use retake_devices::rtc::Rtc;
use retake_devices::sound::Ac97;
use retake_devices::uart::Uart;
use retake_devices::usb::Uhci;
use retake_devices::virtio::{Virtio, VirtioBlock};

use super::{Platform, System};
use crate::slot::find;
use crate::{Input, Machine, Medium, Output, Shutdown};

impl<P: Platform> System<P> {
    pub fn apply(&mut self, input: &Input) {
        // A caller that cares has seen the failure already.
        let _ = self.board.shared.drives.prepare();
        let mut end_of_step = self.clock.time_after(1);
        match *input {
            Input::Serial { port, ref bytes } => {
                self.tell(port, |uart: &mut Uart, context| uart.receive(context, bytes));
                self.tell(port, |uart: &mut Pl011, context| uart.receive(context, bytes));
            }
            Input::SerialBreak { port } => {
                self.tell(port, Uart::receive_break);
                self.tell(port, Pl011::receive_break);
            }
            Input::Key { code, down } => self.tell(0, |chip: &mut I8042, context| chip.key(context, code, down)),
            Input::Mouse { dx, dy, wheel, buttons } => {
                self.tell(0, |chip: &mut I8042, context| chip.mouse(context, dx, dy, wheel, buttons));
            }
            Input::Frame { card, ref bytes } => self.tell(card, |nic: &mut Nic, context| nic.receive(context, bytes)),
            Input::Microphone { rate, ref samples } => {
                self.tell(0, |card: &mut Ac97, context| card.hear(context, rate, samples));
            }
            Input::Tablet { x, y, wheel, buttons } => {
                self.tell(0, |uhci: &mut Uhci, context| uhci.point(context, (x, y), wheel, buttons));
            }
            Input::Entropy { ref seed } => {
                self.board.shared.entropy.stir(seed);
                if self.board.shared.entropy.kernel_unstarted {
                    P::seed_kernel(self);
                }
            }
            Input::WallClock { unix_seconds, nanos } => {
                self.tell(0, |rtc: &mut Rtc, context| rtc.set_clock(context, unix_seconds, nanos));
                self.tell(0, |rtc: &mut Pl031, context| rtc.set_clock(context, unix_seconds, nanos));
            }
            Input::Wake { after } => end_of_step = (self.clock.time + after).min(self.board.deadline()),
            Input::StepCost { cost } => {
                self.clock.step_cost = cost.clamp(*Machine::STEP_COSTS.start(), *Machine::STEP_COSTS.end());
            }
            Input::ChangeMedium { drive, medium } => self.change_medium(drive, medium),
            Input::ArmStubs { armed } => self.clock.stubs_armed = armed,
            Input::Reset => {
                self.clock.shutdown = None;
                self.reset();
                self.board.shared.outbox.push(Output::Reset { by_guest: false });
            }
            Input::PowerButton => {
                self.tell(0, AcpiPm::press_power_button);
                self.tell(0, Pl061::press_power_button);
            }
            Input::Quit => self.clock.shutdown = Some(Shutdown::Quit),
            Input::WriteRegister { processor, ref name, value } => {
                if let Ok(cpu) = P::written(self, processor as usize, name, value) {
                    self.cpus[processor as usize] = cpu;
                }
            }
            Input::WriteMemory { physical_address, ref bytes } => {
                for (index, &byte) in (0..).zip(bytes) {
                    if let Some(offset) = self.engine.core.ram_offset(physical_address.wrapping_add(index)) {
                        self.engine.core.write_ram(offset, &[byte]);
                    }
                }
            }
        }
        self.clock.advance(1, end_of_step);
        self.finish_step();
    }

    pub fn serial_room(&self, port: u8) -> usize {
        let pl011 = || find::<Pl011>(&self.board.slots, port.into()).map_or(0, |(_, uart)| uart.room());
        find::<Uart>(&self.board.slots, port.into()).map_or_else(pl011, |(_, uart)| uart.room())
    }

    pub fn frame_room(&self, card: u8) -> usize {
        find::<Nic>(&self.board.slots, card.into()).map_or(0, |(_, nic)| nic.room())
    }

    pub fn microphone_room(&self) -> usize {
        find::<Ac97>(&self.board.slots, 0).map_or(0, |(_, card)| card.microphone_room())
    }

    fn change_medium(&mut self, drive: u8, medium: Option<Medium>) {
        if self.description.drives.get(usize::from(drive)).is_some_and(|drive| drive.attachment.is_removable()) {
            self.board.shared.drives.touch(drive).change_medium(medium);
            self.tell(0, |ide: &mut Ide, context| ide.medium_changed(context, drive));
            self.tell(0, |floppy: &mut Floppy, context| floppy.medium_changed(context, drive));
            for nth in 0..self.description.drives.len() as u8 {
                self.tell(nth, |virtio: &mut Virtio<VirtioBlock>, context| {
                    virtio.with_device(context, |block, link| block.medium_changed(link, drive));
                });
            }
        }
    }

    /// Whether a CD drive's tray is locked, and whether it is open.
    pub fn tray(&self, drive: u8) -> Option<(bool, bool)> {
        find::<Ide>(&self.board.slots, 0)?.1.tray(drive)
    }

    /// Calls the `nth` device of a type, if there is one.
    fn tell<D: Any>(&mut self, nth: u8, action: impl FnOnce(&mut D, &mut dyn Context)) {
        self.board.with(nth.into(), &mut self.engine.core, self.clock.time, action);
    }
}
