//! Where each input goes.

use std::any::Any;

use retake_devices::Context;
use retake_devices::acpi_pm::AcpiPm;
use retake_devices::i8042::I8042;
use retake_devices::network::Nic;
use retake_devices::rtc::Rtc;
use retake_devices::sound::Ac97;
use retake_devices::uart::Uart;
use retake_devices::usb::Uhci;

use super::Pc;
use crate::{Input, Machine, Output, Shutdown};

impl Pc {
    pub fn apply(&mut self, input: &Input) {
        // A caller that cares has seen the failure already.
        let _ = self.board.shared.drives.prepare();
        let mut end_of_step = self.clock.time_after(1);
        match *input {
            Input::Serial { port, ref bytes } => {
                self.tell(port, |uart: &mut Uart, context| uart.receive(context, bytes))
            }
            Input::SerialBreak { port } => self.tell(port, Uart::receive_break),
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
                if self.board.latches.kernel_unstarted {
                    self.seed_kernel();
                }
            }
            Input::WallClock { unix_seconds, nanos } => {
                self.tell(0, |rtc: &mut Rtc, context| rtc.set_clock(context, unix_seconds, nanos));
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
            Input::PowerButton => self.tell(0, AcpiPm::press_power_button),
            Input::Quit => self.clock.shutdown = Some(Shutdown::Quit),
            Input::WriteRegister { processor, ref name, value } => {
                if let Ok(cpu) = crate::x86::written(self, processor as usize, name, value) {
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
        self.board.find::<Uart>(port.into()).map_or(0, |(_, uart)| uart.room())
    }

    pub fn frame_room(&self, card: u8) -> usize {
        self.board.find::<Nic>(card.into()).map_or(0, |(_, nic)| nic.room())
    }

    pub fn microphone_room(&self) -> usize {
        self.board.find::<Ac97>(0).map_or(0, |(_, card)| card.microphone_room())
    }

    /// Calls the `nth` device of a type, if there is one.
    pub(super) fn tell<D: Any>(&mut self, nth: u8, action: impl FnOnce(&mut D, &mut dyn Context)) {
        self.board.with(nth.into(), &mut self.engine.core, self.clock.time, action);
    }
}
