//! The i440FX and PIIX3 PC.

mod acpi;
mod bus;
mod catalog;
mod direct_boot;
mod dsdt;
mod firmware;
mod interrupts;
mod layout;
mod linux;
mod pci_host;
mod storage;

use retake_devices::Signal;
use retake_devices::chipset::IsaBridge;
use retake_engine::Region;
use retake_x86::{Call, Cpu, Model, Stop, Translations};
use serde::{Deserialize, Serialize};

use self::bus::CpuBus;
use self::catalog::{HOST_BRIDGE, ISA_BRIDGE, PIT, RTC};
use self::interrupts::{CpuEvent, Interrupts};
use self::layout::Layout;
use self::linux::Kernel;
use self::pci_host::pirq;
use crate::slot::Slot;
use crate::state::Part;
use crate::system::{Platform, Ran, System, Turn};
use crate::{Architecture, BootImages, Description, Error, SavedState, Time};

const MAX_PROCESSORS: u32 = 16;
const MAX_MEMORY_MIB: u32 = 60 << 10;

pub type Pc = System<Chipset>;
type Board = crate::board::Board<Chipset>;

/// The board's own registers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Latches {
    pci_address: u32,
    /// The levels of the ISA interrupt lines.
    irqs: u16,
    legacy_replacement: bool,
}

pub struct Chipset {
    layout: Layout,
    model: Model,
    /// The sockets and threads, as processors hold them.
    topology: [u8; 2],
    kernel: Option<Kernel>,
    pub interrupts: Interrupts,
    latches: Latches,
    /// What the current step has done to the A20 gate.
    a20: Option<bool>,
}

impl Platform for Chipset {
    type Cpu = Cpu;
    type Call = Call;
    type Translations = Translations;

    fn build(description: &Description, images: &BootImages) -> Result<Board, Error> {
        let model = check(description)?;
        if !images.device_tree.is_empty() {
            return Err(Error::Description("a PC takes no device tree".into()));
        }
        let layout = Layout::new(description.memory_mib, firmware::size(images)?);
        let kernel = (!images.kernel.is_empty()).then(|| Kernel::new(images, &layout, model)).transpose()?;
        let (interrupts, latches, a20) = Default::default();
        let topology = [description.sockets, description.threads].map(|count| if count > 1 { count as u8 } else { 0 });
        let chipset = Chipset { layout, model, topology, kernel, interrupts, latches, a20 };
        Ok(Board::new(chipset, catalog::devices(description, images, &layout)?))
    }

    fn memory_map(&self, slots: &[Slot]) -> Vec<Region> {
        layout::memory_map(&self.layout, &slots[HOST_BRIDGE].wiring.config)
    }

    fn reset(&mut self, processors: usize) -> Vec<Cpu> {
        (self.interrupts, self.latches, self.a20) = (Interrupts::new(processors), Latches::default(), None);
        let processor = |index| {
            let mut cpu = Cpu::new(self.model, index, processors as u8);
            [cpu.system.sockets, cpu.system.threads] = self.topology;
            cpu
        };
        (0..processors as u8).map(processor).collect()
    }

    fn boot(pc: &mut Pc, at_power_on: bool) {
        if at_power_on {
            pc.engine.core.write_ram(pc.board.platform.layout.firmware_offset(), &pc.images.firmware);
        }
        let boot_once = pc.description.boot_once.as_ref().filter(|_| at_power_on);
        let boot_order = boot_once.unwrap_or(&pc.description.boot_order);
        firmware::fill_cmos(&mut pc.board, &mut pc.engine.core, pc.clock.time, &pc.description, boot_order);
        if let Some(kernel) = pc.board.platform.kernel {
            pc.boot_directly(&kernel);
        }
    }

    fn seed_kernel(pc: &mut Pc) {
        pc.seed_kernel();
    }

    #[inline]
    fn run(pc: &mut Pc, Turn { cpu, budget, skip_breakpoint, alone_until }: Turn) -> Ran {
        let mut bus =
            CpuBus { board: &mut pc.board, clock: &pc.clock, cpu, stall: Time::ZERO, pauses: Time::ZERO, alone_until };
        let (steps, stop) = retake_x86::run(&mut pc.cpus[cpu], &mut pc.engine, &mut bus, budget, skip_breakpoint);
        bus.board.requests.reset |= steps > 0 && stop == Stop::Shutdown;
        Ran {
            steps,
            stall: bus.stall + bus.pauses,
            paused: stop == Stop::Pause,
            at_breakpoint: stop == Stop::Breakpoint,
        }
    }

    #[inline]
    fn is_runnable(&self, index: usize, cpu: &Cpu) -> bool {
        !cpu.is_halted() || cpu.can_wake(self.interrupts.pending(index))
    }

    #[inline]
    fn finish_step(&mut self, cpus: &mut [Cpu]) {
        if !self.interrupts.bus.events.is_empty() {
            self.deliver_cpu_events(cpus);
        }
        if let Some(enabled) = self.a20.take() {
            cpus.iter_mut().for_each(|cpu| cpu.set_a20(enabled));
        }
    }

    #[inline]
    fn deadline(&self) -> Time {
        self.interrupts.bus.apics.iter().map(|apic| apic.deadline()).fold(Time::NEVER, Time::min)
    }

    #[inline]
    fn fire_timers(&mut self, now: Time) {
        for apic in self.interrupts.bus.apics.iter_mut().filter(|apic| apic.deadline().is_due(now)) {
            apic.on_timer(now);
        }
    }

    fn update_irqs(&mut self, slots: &[Slot]) {
        let pci_routes = IsaBridge::pci_routes(&slots[ISA_BRIDGE].wiring.config);
        let mut irqs = 0;
        for (index, slot) in slots.iter().enumerate() {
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

    fn signal(&mut self, signal: Signal) {
        match signal {
            Signal::A20(enabled) => self.a20 = Some(enabled),
            Signal::LegacyReplacement(on) => self.latches.legacy_replacement = on,
            Signal::IoApicPin { pin, level } => self.interrupts.set_pin(pin, level),
            Signal::Reset | Signal::PowerOff => {}
        }
    }

    fn visit_parts(&self, visit: &mut dyn FnMut(&str, &dyn Part)) {
        visit("board", &self.latches);
        visit("pic", &self.interrupts.pics);
        visit("ioapic", &self.interrupts.io_apic);
        for (index, apic) in self.interrupts.bus.apics.iter().enumerate() {
            visit(&format!("apic{index}"), apic);
        }
    }

    fn restore(&mut self, state: &SavedState) -> Result<(), Error> {
        let Interrupts { pics, io_apic, bus } = &mut self.interrupts;
        let apics = (0..bus.apics.len()).map(|index| state.part(&format!("apic{index}"))).collect::<Result<_, _>>()?;
        (self.latches, *pics, *io_apic, bus.apics) =
            (state.part("board")?, state.part("pic")?, state.part("ioapic")?, apics);
        Ok(())
    }

    fn validate(cpu: &Cpu) -> Result<(), String> {
        cpu.validate().map_err(|reason| reason.to_string())
    }

    fn written(pc: &Pc, processor: usize, name: &str, value: u128) -> Result<Cpu, String> {
        crate::x86::written(pc, processor, name, value)
    }
}

impl Chipset {
    fn deliver_cpu_events(&mut self, cpus: &mut [Cpu]) {
        let bus = &mut self.interrupts.bus;
        for (index, event) in bus.events.drain(..) {
            match event {
                CpuEvent::Nmi => cpus[index].raise_nmi(),
                CpuEvent::StartUp(vector) => cpus[index].start_up(vector),
                CpuEvent::Init => {
                    cpus[index].init();
                    bus.apics[index].init();
                }
            }
        }
    }
}

fn check(description: &Description) -> Result<Model, Error> {
    let refuse = |message: String| Err(Error::Description(message));
    let Description { processors, memory_mib, cpu, .. } = description;
    if !(1..=MAX_PROCESSORS).contains(processors) {
        return refuse(format!("a PC has 1 to {MAX_PROCESSORS} processors, not {processors}"));
    }
    // APIC IDs have no gaps, and each level takes whole bits of them.
    let Description { sockets, threads, .. } = description;
    if !threads.is_power_of_two() || *sockets > 1 && !(processors / sockets).is_power_of_two() {
        return refuse("on a PC, threads are a power of two, and so are the cores of each of several sockets".into());
    }
    if !(2..=MAX_MEMORY_MIB).contains(memory_mib) {
        return refuse(format!("a PC has 2 to {MAX_MEMORY_MIB} MiB of memory, not {memory_mib}"));
    }
    for order in std::iter::once(&description.boot_order).chain(&description.boot_once) {
        firmware::boot_devices(order)?;
    }
    match Model::from_name(cpu) {
        // As in QEMU, no processor of a 32-bit machine has long mode.
        Some(_) if description.architecture == Architecture::I386 => Ok(Model::Qemu32),
        Some(model) => Ok(model),
        None => refuse(format!("there is no processor {cpu:?}; we have {}", Model::ALL.map(Model::name).join(", "))),
    }
}
