//! The DSDT: the PCI root with its interrupt links, the ISA devices, the processors and soft-off.

use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Arg, CreateDWordField, Device, EISAName, Field, FieldAccessType, FieldEntry,
    FieldLockRule, FieldUpdateRule, IO, If, LessThan, Memory32Fixed, Method, Name, OpRegion, OpRegionSpace, Or,
    Package, Path, ResourceTemplate, Return, Scope, Store,
};
use acpi_tables::{Aml, AmlSink};
use retake_devices::{acpi_pm, chipset, floppy, hpet, i8042, rtc, uart};

use super::acpi::bytes_of;
use super::catalog::PIIX;
use super::layout::{Layout, OPTION_ROMS, PCI_HOLE_END, VGA_WINDOW};
use super::pci_host::{CONFIG_ADDRESS, CONFIG_DATA_END, pirq};
use super::storage;
use crate::Description;
use crate::slot::Slot;

/// The interrupts that a PCI link can be given.
pub const PCI_IRQS: [u8; 3] = [5, 10, 11];

const LINKS: [&str; 4] = ["LNKA", "LNKB", "LNKC", "LNKD"];

/// AML that is already encoded.
struct Encoded(Vec<u8>);

impl Aml for Encoded {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

fn all<T: Aml>(objects: impl IntoIterator<Item = T>) -> Encoded {
    Encoded(objects.into_iter().flat_map(|object| bytes_of(&object)).collect())
}

fn name(name: &str, value: &dyn Aml) -> Name {
    Name::new(name.into(), value)
}

fn device(path: &str, hardware_id: &str, children: &[&dyn Aml]) -> Encoded {
    let id = name("_HID", &EISAName::new(hardware_id));
    all([Device::new(path.into(), [&[&id as &dyn Aml], children].concat())])
}

fn resources(descriptors: &[&dyn Aml]) -> Name {
    name("_CRS", &ResourceTemplate::new(descriptors.to_vec()))
}

fn ports(base: u16, length: u8) -> IO {
    IO::new(base, base, 1, length)
}

fn isa_irq(irq: u8) -> Encoded {
    const IRQ_DESCRIPTOR: u8 = 0x22;
    Encoded([&[IRQ_DESCRIPTOR][..], &(1u16 << irq).to_le_bytes()].concat())
}

/// An extended interrupt descriptor: level-triggered, active high and shared.
fn shared_irqs(irqs: &[u8]) -> Encoded {
    const EXTENDED_INTERRUPT: u8 = 0x89;
    const SHARED_CONSUMER: u8 = 0x09;
    let count = irqs.len() as u8;
    let numbers = irqs.iter().flat_map(|&irq| u32::from(irq).to_le_bytes());
    Encoded([EXTENDED_INTERRUPT, 2 + 4 * count, 0, SHARED_CONSUMER, count].into_iter().chain(numbers).collect())
}

pub fn build(description: &Description, layout: &Layout, slots: &[Slot]) -> Vec<u8> {
    let registers = Memory32Fixed::new(false, hpet::BASE as u32, hpet::LENGTH as u32);
    let hpet = device("HPET", "PNP0103", &[&resources(&[&registers])]);
    let root = pci_root(description, layout, slots);
    let links = all((0..4).map(link));
    let processors = all((0..description.processors as u8).map(processor));
    let off = acpi_pm::SLEEP_TYPE_OFF;
    [
        bytes_of(&Scope::new("\\_SB_".into(), vec![&root, &links, &hpet, &processors])),
        bytes_of(&name("_S5_", &Package::new(vec![&off, &off, &0u8, &0u8]))),
    ]
    .concat()
}

/// In the form of ACPI 1.0, which every guest knows.
fn processor(id: u8) -> Encoded {
    const PROCESSOR_OP: [u8; 2] = [0x5b, 0x83];
    const LENGTH: u8 = 11;
    Encoded([&PROCESSOR_OP[..], &[LENGTH], format!("CP{id:02X}").as_bytes(), &[id, 0, 0, 0, 0, 0]].concat())
}

fn pci_root(description: &Description, layout: &Layout, slots: &[Slot]) -> Encoded {
    let memory = |start: u64, end: u64| {
        AddressSpace::new_memory(AddressSpaceCacheable::NotCacheable, true, start as u32, end as u32 - 1, None)
    };
    let windows = resources(&[
        &AddressSpace::new_bus_number(0u16, 0xff),
        &ports(CONFIG_ADDRESS, 8),
        &AddressSpace::new_io(0, CONFIG_ADDRESS - 1, None),
        &AddressSpace::new_io(CONFIG_DATA_END, u16::MAX, None),
        &memory(VGA_WINDOW, OPTION_ROMS),
        &memory(layout.low, PCI_HOLE_END),
    ]);
    let routes: Vec<Encoded> = (slots.iter().filter_map(|slot| slot.pci.as_ref()))
        .filter_map(|function| {
            let link = Path::new(LINKS[usize::from(pirq(function)?)]);
            let any_function = u32::from(function.address / 8) << 16 | 0xffff;
            Some(all([Package::new(vec![&any_function, &(function.identity.interrupt_pin - 1), &link, &0u8])]))
        })
        .collect();
    let table = Package::new(routes.iter().map(|route| route as &dyn Aml).collect());
    let routing = all((!routes.is_empty()).then(|| name("_PRT", &table)));
    device("PCI0", "PNP0A03", &[&name("_UID", &0u8), &windows, &routing, &isa_bridge(description)])
}

fn isa_bridge(description: &Description) -> Encoded {
    let address = name("_ADR", &(u32::from(PIIX) << 16));
    let region = OpRegion::new("PIRQ".into(), OpRegionSpace::PCIConfig, &chipset::PIRQRC, &4u8);
    let fields = (b'0'..b'4').map(|digit| FieldEntry::Named([b'P', b'R', b'Q', digit], 8)).collect();
    let routes =
        Field::new("PIRQ".into(), FieldAccessType::Byte, FieldLockRule::NoLock, FieldUpdateRule::Preserve, fields);
    let (data, command) = (ports(i8042::DATA_PORT, 1), ports(i8042::COMMAND_PORT, 1));
    let fixed = all([
        device("RTC_", "PNP0B00", &[&resources(&[&ports(rtc::INDEX_PORT, 2), &isa_irq(rtc::IRQ)])]),
        device("KBD_", "PNP0303", &[&resources(&[&data, &command, &isa_irq(i8042::KEYBOARD_IRQ)])]),
        device("MOU_", "PNP0F13", &[&resources(&[&isa_irq(i8042::MOUSE_IRQ)])]),
        device("PMIO", "PNP0C02", &[&resources(&[&ports(acpi_pm::USUAL_BASE, acpi_pm::LENGTH as u8)])]),
    ]);
    let serial_ports = all((1..=description.serial_ports).zip(uart::PC_PORTS).map(|(number, (base, irq))| {
        let resources = resources(&[&ports(base, 8), &isa_irq(irq)]);
        device(&format!("COM{number}"), "PNP0501", &[&name("_UID", &number), &resources])
    }));
    let floppy = all((storage::floppies(description) > 0).then(floppy_controller));
    all([Device::new("ISA_".into(), vec![&address, &region, &routes, &fixed, &serial_ports, &floppy])])
}

fn floppy_controller() -> Encoded {
    const DMA_DESCRIPTOR: u8 = 0x2a;
    let dma = Encoded(vec![DMA_DESCRIPTOR, 1 << floppy::DMA_CHANNEL, 0]);
    let resources = resources(&[&ports(floppy::DOR, 4), &ports(floppy::DIR_OR_CCR, 1), &isa_irq(floppy::IRQ), &dma]);
    device("FDC0", "PNP0700", &[&resources])
}

/// A PCI interrupt link, over one of the PIIX3's route control registers.
fn link(index: u8) -> Encoded {
    const DISABLED: u8 = 0x80;
    /// Where an extended interrupt descriptor has its first number.
    const NUMBER_OFFSET: u8 = 5;
    const STATUS_DISABLED: u8 = 0x09;
    const STATUS_ENABLED: u8 = 0x0b;
    let route = Path::new(&format!("\\_SB_.PCI0.ISA_.PRQ{index}"));
    let (buffer, number) = (Path::new("BUF0"), Path::new("IRQN"));
    let enabled = LessThan::new(&route, &DISABLED);
    let method =
        |name: &str, arguments: u8, body: &[&dyn Aml]| all([Method::new(name.into(), arguments, true, body.to_vec())]);
    let methods = all([
        method("_STA", 0, &[&If::new(&enabled, vec![&Return::new(&STATUS_ENABLED)]), &Return::new(&STATUS_DISABLED)]),
        method("_DIS", 0, &[&Or::new(&route, &route, &DISABLED)]),
        method(
            "_CRS",
            0,
            &[
                &name("BUF0", &ResourceTemplate::new(vec![&shared_irqs(&[0])])),
                &CreateDWordField::new(&number, &buffer, &NUMBER_OFFSET),
                &If::new(&enabled, vec![&Store::new(&number, &route)]),
                &Return::new(&buffer),
            ],
        ),
        method("_SRS", 1, &[&CreateDWordField::new(&number, &Arg(0), &NUMBER_OFFSET), &Store::new(&route, &number)]),
    ]);
    let possible = name("_PRS", &ResourceTemplate::new(vec![&shared_irqs(&PCI_IRQS)]));
    device(LINKS[usize::from(index)], "PNP0C0F", &[&name("_UID", &index), &possible, &methods])
}
