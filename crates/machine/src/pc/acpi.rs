//! The ACPI tables, in one blob whose pointers are fixed up where it is placed: by us, or by the firmware's loader.

use std::mem::offset_of;
use std::ops::Range;

use acpi_tables::Aml;
use acpi_tables::facs::FACS;
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::sdt::Sdt;
use retake_devices::fw_cfg::padded_name;
use retake_devices::{acpi_pm, chipset, hpet, io_apic, local_apic, rtc};

use super::interrupts::TIMER_PIN;
use super::layout::Layout;
use super::{catalog, dsdt};
use crate::Description;
use crate::slot::Slot;

const OEM_ID: [u8; 6] = *b"RETAKE";
const OEM_TABLE_ID: [u8; 8] = *b"RETAKEPC";
const HEADER_SIZE: usize = 36;
const HEADER_CHECKSUM: usize = 9;
const RSDP_CHECKSUM: usize = 8;
const RSDP_POINTER: usize = 16;
const RSDP_SIZE: usize = 20;
/// The FACS comes first, and needs this.
const ALIGNMENT: u32 = 64;

const TABLES_FILE: &str = "etc/acpi/tables";
const RSDP_FILE: &str = "etc/acpi/rsdp";

#[derive(Default)]
pub struct Tables {
    blob: Vec<u8>,
    /// Where the blob holds 32-bit offsets into itself.
    pointers: Vec<usize>,
    /// The tables that have a checksum.
    tables: Vec<Range<usize>>,
    rsdt: u32,
}

impl Tables {
    pub fn new(description: &Description, layout: &Layout, slots: &[Slot]) -> Tables {
        let mut tables = Tables { blob: bytes_of(&FACS::new()), ..Tables::default() };
        let dsdt = tables.add(*b"DSDT", 1, &dsdt::build(description, layout, slots), &[]);
        let fadt_pointers = [offset_of!(FADTBuilder, firmware_ctrl), offset_of!(FADTBuilder, dsdt)];
        let listed = [
            tables.add(*b"FACP", 3, &fadt(dsdt, catalog::vga(slots).is_some()), &fadt_pointers),
            tables.add(*b"APIC", 1, &madt(description.processors as u8), &[]),
            tables.add(*b"HPET", 1, &hpet_table(), &[]),
        ];
        let rsdt_pointers: Vec<usize> = (0..listed.len()).map(|index| HEADER_SIZE + 4 * index).collect();
        tables.rsdt = tables.add(*b"RSDT", 1, listed.map(u32::to_le_bytes).as_flattened(), &rsdt_pointers);
        tables
    }

    /// The root pointer and the blob, for a blob at `base`.
    pub fn placed_at(mut self, base: u32) -> (Vec<u8>, Vec<u8>) {
        for &pointer in &self.pointers {
            if let Some(field) = self.blob[pointer..].first_chunk_mut() {
                *field = (u32::from_le_bytes(*field) + base).to_le_bytes();
            }
        }
        for table in &self.tables {
            set_checksum(&mut self.blob[table.clone()], HEADER_CHECKSUM);
        }
        let mut rsdp = rsdp(base + self.rsdt);
        set_checksum(&mut rsdp, RSDP_CHECKSUM);
        (rsdp, self.blob)
    }

    /// The tables as fw_cfg files, with the script by which the firmware places them.
    pub fn firmware_files(self) -> [(String, Vec<u8>); 3] {
        const ALLOCATE: u32 = 1;
        const ADD_POINTER: u32 = 2;
        const ADD_CHECKSUM: u32 = 3;
        const HIGH_MEMORY: u32 = 1;
        const F_SEGMENT: u32 = 2;
        const COMMAND_SIZE: usize = 128;
        let mut script = Vec::new();
        let mut command = |kind: u32, files: &[&str], arguments: &[u32]| {
            script.extend(kind.to_le_bytes());
            script.extend(files.iter().flat_map(|file| padded_name(file)));
            script.extend(arguments.iter().flat_map(|argument| argument.to_le_bytes()));
            script.resize(script.len().next_multiple_of(COMMAND_SIZE), 0);
        };
        command(ALLOCATE, &[RSDP_FILE], &[16, F_SEGMENT]);
        command(ALLOCATE, &[TABLES_FILE], &[ALIGNMENT, HIGH_MEMORY]);
        for &pointer in &self.pointers {
            command(ADD_POINTER, &[TABLES_FILE, TABLES_FILE], &[pointer as u32, 4]);
        }
        for table in &self.tables {
            let arguments = [table.start + HEADER_CHECKSUM, table.start, table.len()];
            command(ADD_CHECKSUM, &[TABLES_FILE], &arguments.map(|argument| argument as u32));
        }
        command(ADD_POINTER, &[RSDP_FILE, TABLES_FILE], &[RSDP_POINTER as u32, 4]);
        command(ADD_CHECKSUM, &[RSDP_FILE], &[RSDP_CHECKSUM as u32, 0, RSDP_SIZE as u32]);
        [(RSDP_FILE.into(), rsdp(self.rsdt)), (TABLES_FILE.into(), self.blob), ("etc/table-loader".into(), script)]
    }

    /// Appends a table with its checksum left zero, and returns its offset.
    fn add(&mut self, signature: [u8; 4], revision: u8, body: &[u8], pointers: &[usize]) -> u32 {
        let mut table = Sdt::new(signature, HEADER_SIZE as u32, revision, OEM_ID, OEM_TABLE_ID, 1);
        table.append_slice(body);
        let start = self.blob.len().next_multiple_of(8);
        self.blob.resize(start, 0);
        self.blob.extend(table.as_slice());
        self.blob[start + HEADER_CHECKSUM] = 0;
        self.tables.push(start..self.blob.len());
        self.pointers.extend(pointers.iter().map(|pointer| start + pointer));
        start as u32
    }
}

pub fn bytes_of(object: &dyn Aml) -> Vec<u8> {
    let mut bytes = Vec::new();
    object.to_aml_bytes(&mut bytes);
    bytes
}

fn set_checksum(table: &mut [u8], at: usize) {
    table[at] = table.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
}

/// In the form of ACPI 1.0, which every guest knows.
fn rsdp(rsdt: u32) -> Vec<u8> {
    [&b"RSD PTR \0"[..], &OEM_ID, &[0], &rsdt.to_le_bytes()].concat()
}

fn fadt(dsdt: u32, has_vga: bool) -> Vec<u8> {
    const LEGACY_DEVICES: u16 = 1 << 0;
    const HAS_8042: u16 = 1 << 1;
    const NO_VGA: u16 = 1 << 2;
    /// A latency this long says that the processor lacks the state.
    const NO_SUCH_C_STATE: u16 = 0xfff;
    let port = |register: u16| u32::from(acpi_pm::USUAL_BASE + register).into();
    let flags = [Flags::Wbinvd, Flags::ProcC1, Flags::SlpButton, Flags::FixRtc, Flags::ResetRegSup];
    let mut fadt = flags.into_iter().fold(FADTBuilder::default(), FADTBuilder::flag).dsdt_32(dsdt);
    fadt.sci_int = u16::from(acpi_pm::SCI_IRQ).into();
    fadt.smi_cmd = u32::from(acpi_pm::APM_CONTROL_PORT).into();
    (fadt.acpi_enable, fadt.acpi_disable) = (acpi_pm::ACPI_ENABLE, acpi_pm::ACPI_DISABLE);
    (fadt.pm1a_evt_blk, fadt.pm1_evt_len) = (port(acpi_pm::PM1_STATUS), 4);
    (fadt.pm1a_cnt_blk, fadt.pm1_cnt_len) = (port(acpi_pm::PM1_CONTROL), 2);
    (fadt.pm_tmr_blk, fadt.pm_tmr_len) = (port(acpi_pm::PM_TIMER), 4);
    (fadt.gpe0_blk, fadt.gpe0_blk_len) = (port(acpi_pm::GPE_STATUS), 4);
    (fadt.p_lvl2_lat, fadt.p_lvl3_lat) = (NO_SUCH_C_STATE.into(), NO_SUCH_C_STATE.into());
    fadt.century = rtc::CENTURY as u8;
    fadt.iapc_boot_arch = (LEGACY_DEVICES | HAS_8042 | if has_vga { 0 } else { NO_VGA }).into();
    fadt.reset_reg = GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::Undefined, chipset::RESET_CONTROL_PORT.into());
    fadt.reset_value = chipset::RESET_CONTROL_HARD_RESET;
    // Revision 3 ends before the sleep registers.
    bytes_of(&fadt.finalize())[HEADER_SIZE..offset_of!(FADTBuilder, sleep_control_reg)].to_vec()
}

fn madt(processors: u8) -> Vec<u8> {
    const PCAT_COMPAT: u32 = 1;
    const LOCAL_APIC: u8 = 0;
    const IO_APIC: u8 = 1;
    const SOURCE_OVERRIDE: u8 = 2;
    const LOCAL_APIC_NMI: u8 = 4;
    const ENABLED: u8 = 1;
    const ACTIVE_HIGH_LEVEL: u8 = 0x0d;
    const ALL_PROCESSORS: u8 = 0xff;
    let mut body = [local_apic::DEFAULT_BASE as u32, PCAT_COMPAT].map(u32::to_le_bytes).concat();
    let mut entry = |kind: u8, fields: &[u8]| body.extend([&[kind, fields.len() as u8 + 2], fields].concat());
    for id in 0..processors {
        entry(LOCAL_APIC, &[id, id, ENABLED, 0, 0, 0]);
    }
    entry(IO_APIC, &[&[0, 0][..], &(io_apic::BASE as u32).to_le_bytes(), &[0; 4]].concat());
    entry(SOURCE_OVERRIDE, &[0, 0, TIMER_PIN, 0, 0, 0, 0, 0]);
    for irq in dsdt::PCI_IRQS.into_iter().chain([acpi_pm::SCI_IRQ]) {
        entry(SOURCE_OVERRIDE, &[0, irq, irq, 0, 0, 0, ACTIVE_HIGH_LEVEL, 0]);
    }
    entry(LOCAL_APIC_NMI, &[ALL_PROCESSORS, 0, 0, 1]);
    body
}

fn hpet_table() -> Vec<u8> {
    let base = GAS::new(AddressSpace::SystemMemory, 0, 0, AccessSize::Undefined, hpet::BASE);
    [&hpet::BLOCK_ID.to_le_bytes()[..], &bytes_of(&base), &[0; 4]].concat()
}
