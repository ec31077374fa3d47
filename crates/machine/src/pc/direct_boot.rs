//! Booting a kernel with no firmware: the chips and low memory are left as a BIOS would leave them.

use retake_devices::local_apic::{self, Delivery};
use retake_devices::pci::{self, Bar};
use retake_devices::{Space, acpi_pm, chipset, pic, uart};
use retake_x86::BootSegments;
use retake_x86::state::TableRegister;

use super::catalog::{self, HOST_BRIDGE, ISA_BRIDGE};
use super::layout::{BIOS_AREA, E820, MIB, PCI_HOLE_END};
use super::linux::{self, Kernel, Surroundings};
use super::pci_host::pirq;
use super::{Pc, acpi};
use crate::PAGE_SIZE;

const BDA_SERIAL_PORTS: usize = 0x400;
const BDA_EBDA_SEGMENT: usize = 0x40e;
const BDA_BASE_MEMORY_KIB: usize = 0x413;
const GDT: usize = 0x1000;
const BOOT_PARAMS: usize = 0x7000;
const STACK_TOP: u64 = 0x9000;
/// The PML4, a page directory pointer table and four page directories.
const PAGE_TABLES: usize = 0x9000;
const SETUP_DATA: usize = 0x1_0000;
const COMMAND_LINE: usize = 0x2_0000;
const EBDA: u64 = 0x9_fc00;
const ACPI_TABLES: usize = BIOS_AREA as usize;
const RSDP: usize = 0xf_0000;
const RESET_VECTOR: usize = 0xf_fff0;

const PCI_PORTS: u32 = 0xc000;
const PIRQ_ROUTES: [u8; 4] = [10, 10, 11, 11];
const BOOT_CS: u16 = 0x10;
const BOOT_DS: u16 = 0x18;
const RSP: usize = 4;
const RSI: usize = 6;

impl Pc {
    pub(super) fn boot_directly(&mut self, kernel: &Kernel) {
        self.set_up_interrupt_controllers();
        self.set_up_pci();
        for slot in 0..self.board.slots.len() {
            let core = &mut self.engine.core;
            self.board.call(slot, core, self.clock.time, |device, context| device.set_up_as_firmware(context));
        }
        self.board.rebuild_caches(&mut self.engine.core);
        self.write_bios_data();
        self.load(kernel);
        self.seed_kernel();
        self.enter(kernel);
    }

    pub(super) fn seed_kernel(&mut self) {
        self.engine.core.write_ram(SETUP_DATA, &linux::rng_seed_list(self.board.shared.entropy.bytes()));
    }

    fn set_up_interrupt_controllers(&mut self) {
        let level_triggered = PIRQ_ROUTES.iter().chain(&[acpi_pm::SCI_IRQ]).fold(0, |set, irq| set | 1 << irq);
        let mut out = |port: u16, size: u8, value: u64| {
            self.board.write(&mut self.engine.core, self.clock.time, Space::Port, port.into(), size, value);
        };
        // The initialisation words, and a mask that leaves only the cascade open.
        for (port, words) in [(pic::MASTER_PORT, [0x08, 0x04, 0x01, 0xfb]), (pic::SLAVE_PORT, [0x70, 0x02, 0x01, 0xff])]
        {
            out(port, 1, 0x11);
            words.into_iter().for_each(|word| out(port + 1, 1, word));
        }
        out(pic::ELCR_PORT, 2, level_triggered);
        let virtual_wire = [
            (local_apic::SPURIOUS_VECTOR, local_apic::SOFTWARE_ENABLE | 0xff),
            (local_apic::LVT_LINT0, Delivery::ExtInt.bits()),
            (local_apic::LVT_LINT1, Delivery::Nmi.bits()),
        ];
        for (register, value) in virtual_wire {
            self.board.platform.interrupts.write_local_apic(0, self.clock.time, register, value);
        }
    }

    fn set_up_pci(&mut self) {
        const SHADOW_READ_WRITE: u32 = 0x33;
        let mut writes = vec![(ISA_BRIDGE, (chipset::PIRQRC, 4), u32::from_le_bytes(PIRQ_ROUTES))];
        writes.extend((0..7).map(|index| (HOST_BRIDGE, (chipset::PAM0 + index, 1), SHADOW_READ_WRITE)));
        let (mut ports_end, mut memory_start) = (PCI_PORTS, PCI_HOLE_END as u32);
        for (slot, function) in
            (0..).zip(&self.board.slots).filter_map(|(index, slot)| Some((index, slot.pci.as_ref()?)))
        {
            for (number, bar) in (0..).zip(function.identity.bars) {
                let base = match bar {
                    Bar::Unused => continue,
                    Bar::Ports(size) => {
                        ports_end = ports_end.next_multiple_of(size) + size;
                        ports_end - size
                    }
                    Bar::Registers(size) | Bar::OwnMemory(size) => {
                        let size = size.max(PAGE_SIZE as u32);
                        memory_start = memory_start.saturating_sub(size) / size * size;
                        memory_start
                    }
                };
                writes.push((slot, (pci::BAR0 + 4 * number, 4), base));
            }
            if let Some(pirq) = pirq(function) {
                writes.push((slot, (pci::INTERRUPT_LINE, 1), PIRQ_ROUTES[usize::from(pirq)].into()));
            }
            writes.push((slot, (pci::COMMAND, 2), pci::COMMAND_IO | pci::COMMAND_MEMORY));
        }
        for (slot, register, value) in writes {
            self.board.write_config_of(slot, &mut self.engine.core, self.clock.time, register, value);
        }
    }

    fn write_bios_data(&mut self) {
        let core = &mut self.engine.core;
        let serial_ports = uart::PC_PORTS.iter().take(self.description.serial_ports.into());
        core.write_ram(BDA_SERIAL_PORTS, &serial_ports.flat_map(|(base, _)| base.to_le_bytes()).collect::<Vec<_>>());
        core.write_ram(BDA_EBDA_SEGMENT, &((EBDA >> 4) as u16).to_le_bytes());
        core.write_ram(BDA_BASE_MEMORY_KIB, &((EBDA >> 10) as u16).to_le_bytes());
        let tables = acpi::Tables::new(&self.description, &self.board.platform.layout, &self.board.slots);
        let (rsdp, tables) = tables.placed_at(ACPI_TABLES as u32);
        core.write_ram(ACPI_TABLES, &tables);
        core.write_ram(RSDP, &rsdp);
        // A kernel may reboot by jumping here: `mov dx, port; mov al, value; out dx, al`.
        let [port_low, port_high] = chipset::RESET_CONTROL_PORT.to_le_bytes();
        core.write_ram(RESET_VECTOR, &[0xba, port_low, port_high, 0xb0, chipset::RESET_CONTROL_HARD_RESET, 0xee]);
    }

    fn load(&mut self, kernel: &Kernel) {
        let (layout, images, core) = (&self.board.platform.layout, &self.images, &mut self.engine.core);
        let mut e820 = vec![
            E820::Ram.entry(0, EBDA),
            E820::Reserved.entry(EBDA, 1 << 10),
            E820::Reserved.entry(BIOS_AREA, MIB - BIOS_AREA),
            E820::Ram.entry(MIB, layout.low - MIB),
        ];
        e820.extend(layout.high_e820());
        let surroundings = Surroundings {
            command_line: COMMAND_LINE as u32,
            setup_data: SETUP_DATA as u64,
            e820,
            low_memory: layout.low,
            has_vga: catalog::vga(&self.board.slots).is_some(),
        };
        core.write_ram(BOOT_PARAMS, &kernel.boot_params(images, &surroundings));
        core.write_ram(COMMAND_LINE, &[images.command_line.as_bytes(), &[0]].concat());
        core.write_ram(kernel.load_address as usize, &images.kernel[kernel.code_offset..]);
        core.write_ram(kernel.initrd_address as usize, &images.initrd);
    }

    fn enter(&mut self, kernel: &Kernel) {
        const CODE_32: u64 = 0x00cf_9b00_0000_ffff;
        const CODE_64: u64 = 0x00af_9b00_0000_ffff;
        const DATA: u64 = 0x00cf_9300_0000_ffff;
        let (cpu, core) = (&mut self.cpus[0], &mut self.engine.core);
        let gdt = [0, 0, if kernel.is_64_bit { CODE_64 } else { CODE_32 }, DATA];
        core.write_ram(GDT, gdt.map(u64::to_le_bytes).as_flattened());
        let gdtr = TableRegister { base: GDT as u64, limit: size_of_val(&gdt) as u16 - 1 };
        let segments = BootSegments { gdtr, code: BOOT_CS, data: BOOT_DS };
        if kernel.is_64_bit {
            core.write_ram(PAGE_TABLES, &identity_map());
            cpu.enter_long_mode(segments, PAGE_TABLES as u64, kernel.entry());
        } else {
            cpu.enter_protected_mode(segments, kernel.entry() as u32);
        }
        cpu.registers.general[RSP] = STACK_TOP;
        cpu.registers.general[RSI] = BOOT_PARAMS as u64;
    }
}

/// Page tables that map the first 4 GiB to themselves.
fn identity_map() -> Vec<u8> {
    const PRESENT_WRITABLE: u64 = 0x03;
    const LARGE: u64 = 0x80;
    const ENTRIES: usize = PAGE_SIZE / 8;
    let table = |index: usize| (PAGE_TABLES + index * PAGE_SIZE) as u64 | PRESENT_WRITABLE;
    let mut entries = vec![0; 2 * ENTRIES];
    entries[0] = table(1);
    (0..4).for_each(|directory| entries[ENTRIES + directory] = table(2 + directory));
    entries.extend((0..4 * ENTRIES as u64).map(|page| (page * 2 * MIB) | LARGE | PRESENT_WRITABLE));
    entries.into_iter().flat_map(u64::to_le_bytes).collect()
}
