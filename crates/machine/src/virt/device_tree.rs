//! The device tree that tells the kernel what the board has.

use retake_arm::Model;
use retake_devices::primecell::{Pl011, Pl031, Pl061};

use super::flat_tree::{Node, Tree};
use super::layout::{
    ECAM, ECAM_LENGTH, GIC_DISTRIBUTOR, GIC_INTERFACE, GIC_LENGTH, LOW_ECAM, PCI_MEMORY, PCI_PORTS, RAM, TIMER_PPIS,
    pci_spi,
};
use crate::Description;
use crate::slot::{Placement, Slot};

const GIC_HANDLE: u32 = 1;
const CLOCK_HANDLE: u32 = 2;
const GPIO_HANDLE: u32 = 3;
const FIRST_CPU_HANDLE: u32 = 4;

const SPI: u32 = 0;
const PPI: u32 = 1;
const LEVEL_HIGH: u32 = 4;
const BUS_CLOCK_HERTZ: u32 = 24_000_000;
const KEY_POWER: u32 = 116;
const PCI_SPACE_PORTS: u32 = 0x0100_0000;
const PCI_SPACE_MEMORY: u32 = 0x0200_0000;
const PCI_DEVICE_SHIFT: u32 = 11;

/// All but what [`describe_machine`] adds.
pub fn generate(description: &Description, model: Model, slots: &[Slot]) -> Tree {
    let mut tree = Tree::default();
    let root = &mut tree.root;
    root.strings("compatible", &["linux,dummy-virt"]).strings("model", &["linux,dummy-virt"]);
    root.cells("#address-cells", &[2]).cells("#size-cells", &[2]).cells("interrupt-parent", &[GIC_HANDLE]);
    add_processors(root, description.processors, model);
    if description.sockets > 1 || description.threads > 1 {
        add_topology(root.child("cpus"), description);
    }

    let gic = root.child(&format!("intc@{GIC_DISTRIBUTOR:x}")).strings("compatible", &["arm,cortex-a15-gic"]);
    gic.flag("interrupt-controller").cells("#interrupt-cells", &[3]).cells("#address-cells", &[0]);
    gic.pairs("reg", &[GIC_DISTRIBUTOR, GIC_LENGTH, GIC_INTERFACE, GIC_LENGTH]).cells("phandle", &[GIC_HANDLE]);

    let clock = root.child("apb-pclk").strings("compatible", &["fixed-clock"]).cells("#clock-cells", &[0]);
    clock.cells("clock-frequency", &[BUS_CLOCK_HERTZ]).cells("phandle", &[CLOCK_HANDLE]);

    let mut placed: Vec<_> = slots.iter().filter_map(|slot| Some((slot.placement?, slot))).collect();
    placed.sort_by_key(|(placement, _)| placement.base);
    for (placement, slot) in placed {
        add_device(root, placement, slot);
    }
    let button = root.child("gpio-keys").strings("compatible", &["gpio-keys"]).child("poweroff");
    button.strings("label", &["Power button"]).cells("linux,code", &[KEY_POWER]);
    button.cells("gpios", &[GPIO_HANDLE, Pl061::POWER_BUTTON_PIN.into(), 0]);

    add_pci(root);
    root.child("chosen").strings("stdout-path", &["serial0"]);
    tree
}

fn add_processors(root: &mut Node, processors: u32, model: Model) {
    let compatible = if model == Model::Max { "arm,armv8".into() } else { format!("arm,{}", model.name()) };
    let cpus = root.child("cpus").cells("#address-cells", &[1]).cells("#size-cells", &[0]);
    for index in 0..processors {
        let cpu = cpus.child(&format!("cpu@{index}")).strings("device_type", &["cpu"]).cells("reg", &[index]);
        cpu.strings("compatible", &[&compatible]).strings("enable-method", &["psci"]);
    }
    let on_every_processor = ((1 << processors) - 1) << 8;
    let interrupts = TIMER_PPIS.map(|ppi| [PPI, ppi.into(), on_every_processor | LEVEL_HIGH]);
    let timer = root.child("timer").strings("compatible", &["arm,armv8-timer"]);
    timer.cells("interrupts", interrupts.as_flattened()).flag("always-on");
}

fn add_topology(cpus: &mut Node, &Description { processors, sockets, threads, .. }: &Description) {
    let in_socket = processors / sockets;
    for index in 0..processors {
        let handle = [FIRST_CPU_HANDLE + index];
        cpus.child(&format!("cpu@{index}")).cells("phandle", &handle);
        let cluster = cpus.child("cpu-map").child(&format!("socket{}", index / in_socket)).child("cluster0");
        let core = cluster.child(&format!("core{}", index % in_socket / threads));
        let leaf = if threads > 1 { core.child(&format!("thread{}", index % threads)) } else { core };
        leaf.cells("cpu", &handle);
    }
}

fn add_device(root: &mut Node, Placement { base, length, interrupt }: Placement, slot: &Slot) {
    let primecells = [
        ("pl011", slot.downcast::<Pl011>().is_some()),
        ("pl031", slot.downcast::<Pl031>().is_some()),
        ("pl061", slot.downcast::<Pl061>().is_some()),
    ];
    let chip = primecells.into_iter().find_map(|(chip, is)| is.then_some(chip));
    let name = format!("{}@{base:x}", chip.unwrap_or("virtio_mmio"));
    let node =
        root.child(&name).pairs("reg", &[base, length]).cells("interrupts", &[SPI, interrupt.into(), LEVEL_HIGH]);
    let Some(chip) = chip else {
        node.strings("compatible", &["virtio,mmio"]).flag("dma-coherent");
        return;
    };
    node.strings("compatible", &[&format!("arm,{chip}"), "arm,primecell"]);
    let clocks: &[&str] = if chip == "pl011" { &["uartclk", "apb_pclk"] } else { &["apb_pclk"] };
    node.strings("clock-names", clocks).cells("clocks", &vec![CLOCK_HANDLE; clocks.len()]);
    match chip {
        "pl011" => root.child("aliases").strings(&slot.name, &[&format!("/{name}")]),
        "pl061" => node.flag("gpio-controller").cells("#gpio-cells", &[2]).cells("phandle", &[GPIO_HANDLE]),
        _ => node,
    };
}

fn add_pci(root: &mut Node) {
    let pci = root.child(&format!("pcie@{PCI_MEMORY:x}")).strings("compatible", &["pci-host-ecam-generic"]);
    pci.strings("device_type", &["pci"]).flag("dma-coherent").pairs("reg", &[ECAM, ECAM_LENGTH]);
    pci.cells("#address-cells", &[3]).cells("#size-cells", &[2]).cells("#interrupt-cells", &[1]);
    pci.cells("bus-range", &[0, 0]).cells("linux,pci-domain", &[0]);
    let range =
        |space, bus: u64, start: u64, end: u64| [space, 0, bus as u32, 0, start as u32, 0, (end - start) as u32];
    let ranges =
        [range(PCI_SPACE_PORTS, 0, PCI_PORTS, LOW_ECAM), range(PCI_SPACE_MEMORY, PCI_MEMORY, PCI_MEMORY, PCI_PORTS)];
    pci.cells("ranges", ranges.as_flattened());

    // The wiring repeats after four devices.
    let route = |device: u8, pin: u8| {
        let spi = pci_spi(device, pin).into();
        [u32::from(device) << PCI_DEVICE_SHIFT, 0, 0, pin.into(), GIC_HANDLE, SPI, spi, LEVEL_HIGH]
    };
    let map: Vec<_> = (0..4).flat_map(|device| (1..=4).flat_map(move |pin| route(device, pin))).collect();
    pci.cells("interrupt-map", &map).cells("interrupt-map-mask", &[3 << PCI_DEVICE_SHIFT, 0, 0, 7]);
}

/// Sets what no tree can know better than the board: the memory, and how to call PSCI.
pub fn describe_machine(root: &mut Node, ram: u64) -> Result<(), String> {
    let mut reg = Vec::new();
    for (property, number) in [("#address-cells", RAM), ("#size-cells", ram)] {
        match (root.property(property), u32::try_from(number)) {
            (Some([0, 0, 0, 1]), Ok(number)) => reg.extend(number.to_be_bytes()),
            (Some([0, 0, 0, 2]), _) => reg.extend(number.to_be_bytes()),
            _ => return Err(format!("the {property} of its root must be 2 for this machine")),
        }
    }
    root.children.retain(|node| !matches!(node.name.split('@').next(), Some("memory" | "psci")));
    root.child(&format!("memory@{RAM:x}")).strings("device_type", &["memory"]).bytes("reg", &reg);
    root.child("psci").strings("compatible", &["arm,psci-1.0", "arm,psci-0.2"]).strings("method", &["hvc"]);
    Ok(())
}
