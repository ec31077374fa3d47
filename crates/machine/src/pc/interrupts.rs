//! The wiring between the interrupt controllers and the processors.

use retake_devices::io_apic::IoApic;
use retake_devices::local_apic::{Delivery, LocalApic, Message, Request};
use retake_devices::pic::Pics;

use crate::Time;

/// The I/O APIC's pin for IRQ 0. The other ISA interrupts keep their numbers.
pub const TIMER_PIN: u8 = 2;

/// A message that acts on the processor itself. It takes effect at the end of the step.
#[derive(Clone, Copy, Debug)]
pub enum CpuEvent {
    Nmi,
    Init,
    StartUp(u8),
}

#[derive(Default)]
pub struct ApicBus {
    pub apics: Vec<LocalApic>,
    pub events: Vec<(usize, CpuEvent)>,
}

impl ApicBus {
    fn deliver(&mut self, message: Message, sender: Option<usize>) {
        let addressed = (self.apics.iter_mut().enumerate())
            .filter(|(index, apic)| apic.is_addressed(message.destination, sender == Some(*index)));
        let accept = |(_, apic): (usize, &mut LocalApic)| apic.accept(message.vector, message.level_triggered);
        let event = match message.delivery {
            Delivery::Fixed => return addressed.for_each(accept),
            Delivery::LowestPriority => {
                let willing = addressed.filter(|(_, apic)| apic.software_enabled());
                return willing.min_by_key(|(_, apic)| apic.task_priority()).into_iter().for_each(accept);
            }
            Delivery::Nmi => CpuEvent::Nmi,
            Delivery::Init => CpuEvent::Init,
            Delivery::StartUp => CpuEvent::StartUp(message.vector),
            Delivery::Smi | Delivery::Reserved | Delivery::ExtInt => return,
        };
        self.events.extend(addressed.map(|(index, _)| (index, event)));
    }
}

#[derive(Default)]
pub struct Interrupts {
    pub pics: Pics,
    pub io_apic: IoApic,
    pub bus: ApicBus,
}

impl Interrupts {
    pub fn new(processors: usize) -> Interrupts {
        let apics = (0..processors).map(|index| LocalApic::new(index as u8, index == 0)).collect();
        Interrupts { bus: ApicBus { apics, events: Vec::new() }, ..Interrupts::default() }
    }

    pub fn set_irq(&mut self, irq: u8, level: bool) {
        self.pics.set_line(irq, level);
        self.set_pin(if irq == 0 { TIMER_PIN } else { irq }, level);
    }

    pub fn set_pin(&mut self, pin: u8, level: bool) {
        self.io_apic.set_line(pin, level, &mut |message| self.bus.deliver(message, None));
    }

    pub fn write_io_apic(&mut self, offset: u64, value: u32) {
        self.io_apic.write(offset, value, &mut |message| self.bus.deliver(message, None));
    }

    pub fn write_local_apic(&mut self, cpu: usize, now: Time, offset: u64, value: u32) {
        match self.bus.apics[cpu].write(now, offset, value) {
            Some(Request::Send(message)) => self.bus.deliver(message, Some(cpu)),
            Some(Request::EndOfInterrupt(vector)) => {
                self.io_apic.end_of_interrupt(vector, &mut |message| self.bus.deliver(message, None));
            }
            None => {}
        }
    }

    /// Whether the 8259s interrupt this processor. Their output is wired to the first one's LINT0.
    #[inline]
    fn external_pending(&self, cpu: usize) -> bool {
        let apic = &self.bus.apics[cpu];
        let by_io_apic = |route: Message| apic.is_addressed(route.destination, false);
        let wired = cpu == 0 && apic.passes_external_interrupts()
            || self.io_apic.external_interrupt_route().is_some_and(by_io_apic);
        wired && self.pics.interrupt()
    }

    #[inline]
    pub fn pending(&self, cpu: usize) -> bool {
        self.bus.apics[cpu].pending().is_some() || self.external_pending(cpu)
    }

    pub fn acknowledge(&mut self, cpu: usize) -> u8 {
        if self.external_pending(cpu) { self.pics.acknowledge() } else { self.bus.apics[cpu].acknowledge() }
    }
}
