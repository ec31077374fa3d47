//! QEMU's `virt` board for AArch64, with a GICv2. It has no flash, and so boots only a kernel.

mod bus;
mod device_tree;
mod flat_tree;
mod layout;
mod linux;
mod psci;
mod timers;

use retake_arm::{Call, Cpu, Model, Stop, Translations};
use retake_devices::chipset::GenericHostBridge;
use retake_devices::gic::{FIRST_SPI, Gic, MAX_PROCESSORS};
use retake_devices::primecell::{Pl011, Pl031, Pl061};
use retake_engine::Region;

use self::bus::CpuBus;
use self::layout::{MIB, RAM, UARTS};
use self::linux::Kernel;
use self::timers::{COUNTER_HERTZ, Timers};
use crate::catalog::{Slots, refuse};
use crate::slot::Slot;
use crate::state::{Part, invalid};
use crate::system::{Platform, Ran, System, Turn};
use crate::{Attachment, BootImages, Description, Error, SavedState, Time, arm};

const MAX_MEMORY_MIB: u32 = 60 << 10;
const FIRST_CARD: u8 = 1;

pub type Virt = System<Chipset>;
type Board = crate::board::Board<Chipset>;

pub struct Chipset {
    ram: u64,
    model: Model,
    kernel: Kernel,
    gic: Gic,
    timers: Vec<Timers>,
}

impl Platform for Chipset {
    type Cpu = Cpu;
    type Call = Call;
    type Translations = Translations;

    fn build(description: &Description, images: &BootImages) -> Result<Board, Error> {
        let (model, ram) = (check(description)?, u64::from(description.memory_mib) * MIB);
        let slots = devices(description, ram)?;
        let kernel = Kernel::new(description, images, model, &slots)?;
        Ok(Board::new(Chipset { ram, model, kernel, gic: Gic::new(1), timers: Vec::new() }, slots))
    }

    fn memory_map(&self, _: &[Slot]) -> Vec<Region> {
        vec![Region { start: RAM, length: self.ram, ram_offset: 0, writable: true }]
    }

    fn reset(&mut self, processors: usize) -> Vec<Cpu> {
        (self.gic, self.timers) = (Gic::new(processors), vec![Timers::default(); processors]);
        (0..processors).map(|index| Cpu::new(self.model, index as u32, COUNTER_HERTZ)).collect()
    }

    fn boot(virt: &mut Virt, _: bool) {
        virt.board.platform.kernel.start(&virt.images, &mut virt.engine.core, &mut virt.cpus[0]);
        Chipset::seed_kernel(virt);
    }

    fn seed_kernel(virt: &mut Virt) {
        virt.board.platform.kernel.write_device_tree(&mut virt.engine.core, virt.board.shared.entropy.bytes());
    }

    #[inline]
    fn run(virt: &mut Virt, Turn { cpu, budget, skip_breakpoint, .. }: Turn) -> Ran {
        let mut bus = CpuBus { board: &mut virt.board, clock: &virt.clock, cpu };
        let (steps, stop) = retake_arm::run(&mut virt.cpus[cpu], &mut virt.engine, &mut bus, budget, skip_breakpoint);
        if stop == Stop::Hypercall {
            psci::call(&mut virt.cpus, cpu, &mut virt.board.requests);
        }
        Ran { steps, stall: Time::ZERO, paused: stop == Stop::Pause, at_breakpoint: stop == Stop::Breakpoint }
    }

    #[inline]
    fn is_runnable(&self, index: usize, cpu: &Cpu) -> bool {
        cpu.is_runnable(false) || cpu.is_runnable(self.gic.interrupts(index))
    }

    fn end_turn(cpu: &mut Cpu) {
        cpu.lose_exclusive();
    }

    #[inline]
    fn deadline(&self) -> Time {
        self.timers.iter().map(Timers::deadline).fold(Time::NEVER, Time::min)
    }

    #[inline]
    fn fire_timers(&mut self, now: Time) {
        for (cpu, timers) in self.timers.iter_mut().enumerate().filter(|(_, timers)| timers.deadline().is_due(now)) {
            timers.update(now, &mut self.gic, cpu);
        }
    }

    fn update_irqs(&mut self, slots: &[Slot]) {
        let (mut wired, mut raised) = (0u64, 0u64);
        for slot in slots {
            let (spi, level) = match (slot.placement, &slot.pci) {
                (Some(placement), _) => (placement.interrupt, slot.wiring.irqs != 0),
                (_, Some(pci)) => {
                    (layout::pci_spi(pci.address / 8, pci.identity.interrupt_pin), slot.asserts_pci_irq())
                }
                _ => continue,
            };
            (wired, raised) = (wired | 1 << spi, raised | u64::from(level) << spi);
        }
        for spi in (0..u64::BITS as usize).filter(|spi| wired >> spi & 1 != 0) {
            self.gic.set_level(0, FIRST_SPI + spi, raised >> spi & 1 != 0);
        }
    }

    fn visit_parts(&self, visit: &mut dyn FnMut(&str, &dyn Part)) {
        visit("gic", &self.gic);
        for (index, timers) in self.timers.iter().enumerate() {
            visit(&format!("timers{index}"), timers);
        }
    }

    fn restore(&mut self, state: &SavedState) -> Result<(), Error> {
        let gic: Gic = state.part("gic")?;
        gic.check(&self.gic).map_err(|reason| invalid("gic", reason))?;
        let timers = (0..self.timers.len()).map(|index| state.part(&format!("timers{index}")));
        (self.timers, self.gic) = (timers.collect::<Result<_, _>>()?, gic);
        Ok(())
    }

    fn validate(cpu: &Cpu) -> Result<(), String> {
        arm::validate(cpu)
    }

    fn written(virt: &Virt, processor: usize, name: &str, value: u128) -> Result<Cpu, String> {
        arm::written(virt, processor, name, value)
    }
}

fn check(description: &Description) -> Result<Model, Error> {
    let Description { processors, memory_mib, cpu, serial_ports, .. } = description;
    let complaint = if !(1..=MAX_PROCESSORS as u32).contains(processors) {
        format!("the virt board has 1 to {MAX_PROCESSORS} processors, not {processors}")
    } else if !(1..=MAX_MEMORY_MIB).contains(memory_mib) {
        format!("the virt board has at most {MAX_MEMORY_MIB} MiB of memory, and cannot have {memory_mib}")
    } else if usize::from(*serial_ports) > UARTS.len() {
        format!("the virt board has at most four serial ports, not {serial_ports}")
    } else if let Some(model) = Model::from_name(cpu) {
        return Ok(model);
    } else {
        format!("there is no AArch64 processor {cpu:?}; we have {}", Model::ALL.map(Model::name).join(", "))
    };
    Err(Error::Description(complaint))
}

fn devices(description: &Description, ram: u64) -> Result<Vec<Slot>, Error> {
    let transports = (0..layout::VIRTIO_TRANSPORTS).map(layout::virtio_transport).collect();
    let mut slots = Slots::new(ram as usize, FIRST_CARD, transports);
    // The first port is part of the board, whether or not anything is connected to it.
    for (number, placement) in (0..description.serial_ports.max(1)).zip(UARTS) {
        slots.plug(&format!("serial{number}"), Pl011::new(number)).placement = Some(placement);
    }
    slots.plug("rtc", Pl031::default()).placement = Some(layout::RTC);
    slots.plug("gpio", Pl061::default()).placement = Some(layout::GPIO);
    slots.plug_pci("pcie", Some((0, 0)), GenericHostBridge::default())?;
    slots.plug_cards(description, None)?;
    let is_virtio =
        |attachment| matches!(attachment, Attachment::Virtio | Attachment::VirtioMmio | Attachment::VirtioCd);
    match description.drives.iter().find(|drive| !is_virtio(drive.attachment)) {
        Some(drive) => Err(refuse(drive, "must be a virtio one: the virt board has no IDE or floppy controller")),
        None => Ok(slots.slots),
    }
}
