//! CPUID. As in QEMU, the models that claim to be AMD's show threads as cores.

use iced_x86::{CpuidFeature, Instruction};

use crate::exec::Exec;
use crate::fault::Result;
use crate::model::Model;
use crate::slots::{RAX, RBX, RCX, RDX};
use crate::state::{System, cr4};

const HYPERVISOR: u32 = 0x4000_0000;
const EXTENDED: u32 = 0x8000_0000;
const LAST_EXTENDED: u32 = 0x8000_0008;
const APIC_ENABLED: u64 = 1 << 11;
const LINE_BYTES: u32 = 64;
/// The bits of leaf 1's EDX that AMD repeats in its extended leaf.
const AMD_REPEATS: u32 = 0x0183_f3ff;

/// A cache that the processor claims. Programs size their buffers by them.
struct Cache {
    level: u32,
    /// 1 for data, 2 for instructions, 3 for both.
    kind: u32,
    kib: u32,
    ways: u32,
}

const CACHES: [Cache; 4] = [
    Cache { level: 1, kind: 1, kib: 32, ways: 8 },
    Cache { level: 1, kind: 2, kib: 32, ways: 8 },
    Cache { level: 2, kind: 3, kib: 512, ways: 16 },
    Cache { level: 3, kind: 3, kib: 16 << 10, ways: 16 },
];

/// EAX, EBX, ECX and EDX.
type Leaf = [u32; 4];

fn bits<const N: usize>(flags: [(u32, bool); N]) -> u32 {
    flags.into_iter().fold(0, |all, (bit, set)| all | u32::from(set) << bit)
}

/// Four characters of a text, which is padded with zeros.
fn word(text: &str, index: u32) -> u32 {
    let byte = |at| text.as_bytes().get(4 * index as usize + at).copied().unwrap_or(0);
    u32::from_le_bytes(std::array::from_fn(byte))
}

struct Identity<'a> {
    system: &'a System,
    model: Model,
    has_apic: bool,
}

impl Identity<'_> {
    fn last_basic(&self) -> u32 {
        match self.model {
            Model::Qemu64 => 1,
            Model::Qemu32 => 4,
            Model::Max => 7,
            Model::Nehalem => 0xb,
        }
    }

    /// The processors in one package.
    fn cores(&self) -> u32 {
        (self.system.processors / self.system.sockets.max(1)).max(1).into()
    }

    fn threads(&self) -> u32 {
        u32::from(self.system.threads).clamp(1, self.cores())
    }

    /// How many bits of an APIC ID number a processor within its package.
    fn core_bits(&self) -> u32 {
        self.cores().next_power_of_two().ilog2()
    }

    fn vendor(&self, last_leaf: u32) -> Leaf {
        let name = if self.model.is_amd() { "AuthenticAMD" } else { "GenuineIntel" };
        [last_leaf, word(name, 0), word(name, 2), word(name, 1)]
    }

    fn leaf(&self, number: u32, subleaf: u32) -> Leaf {
        let (is_amd, is_max) = (self.model.is_amd(), self.model == Model::Max);
        match number {
            0 => self.vendor(self.last_basic()),
            1 => self.features(),
            HYPERVISOR => [HYPERVISOR, word("retake", 0), word("retake", 1), 0],
            EXTENDED if is_amd => self.vendor(LAST_EXTENDED),
            EXTENDED => [LAST_EXTENDED, 0, 0, 0],
            0x8000_0001 => self.extended_features(),
            0x8000_0002..=0x8000_0004 => {
                let brand = format!("retake virtual CPU ({})", self.model.name());
                std::array::from_fn(|index| word(&brand, 4 * (number - 0x8000_0002) + index as u32))
            }
            0x8000_0005..=0x8000_0006 => self.extended_caches(number),
            // The invariant TSC.
            0x8000_0007 => [0, 0, 0, bits([(8, is_max)])],
            0x8000_0008 => {
                let linear_bits = if self.model.has_long_mode() { 48 } else { 32 };
                let cores = if is_amd { self.core_bits() << 12 | (self.cores() - 1) } else { 0 };
                [linear_bits << 8 | u32::from(self.model.physical_address_bits()), 0, cores, 0]
            }
            _ if number > self.last_basic() && is_amd => [0; 4],
            _ if number > self.last_basic() => self.leaf(self.last_basic(), subleaf),
            // One round, with the descriptor that refers to leaf 4.
            2 if !is_amd => [0xff01, 0, 0, 0],
            4 if !is_amd => CACHES.get(subleaf as usize).map_or([0; 4], |cache| self.cache_parameters(cache)),
            // ARAT: the APIC timer always runs.
            6 => [bits([(2, is_max)]), 0, 0, 0],
            // SMEP and ERMS.
            7 if subleaf == 0 => [0, bits([(7, self.model.cr4_bits() & cr4::SMEP != 0), (9, is_max)]), 0, 0],
            0xb => self.topology(subleaf),
            _ => [0; 4],
        }
    }

    fn features(&self) -> Leaf {
        use CpuidFeature::*;
        /// DE, PSE, PAE, MCE, MTRR, PGE, MCA, PAT and PSE-36.
        const SYSTEM: u32 = 0x0003_70cc;
        let has = |feature| self.model.has(feature);
        let ecx = [(0, SSE3), (9, SSSE3), (13, CMPXCHG16B), (19, SSE4_1), (20, SSE4_2), (23, POPCNT), (30, RDRAND)];
        let edx = [(0, FPU), (4, TSC), (5, MSR), (8, CX8), (11, SEP), (15, CMOV), (19, CLFSH)];
        let vectors = [(23, MMX), (24, FXSR), (25, SSE), (26, SSE2)];
        let (tsc_deadline, hypervisor) = ((24, self.model.has_tsc_deadline()), (31, true));
        let (apic, several_cores) = ((9, self.has_apic), (28, self.cores() > 1));
        [
            self.model.signature(),
            u32::from(self.system.apic_id) << 24 | self.cores() << 16 | (LINE_BYTES / 8) << 8,
            bits(ecx.map(|(bit, feature)| (bit, has(feature)))) | bits([tsc_deadline, hypervisor]),
            bits(edx.map(|(bit, feature)| (bit, has(feature))))
                | bits(vectors.map(|(bit, feature)| (bit, has(feature))))
                | bits([apic, several_cores])
                | SYSTEM,
        ]
    }

    fn extended_features(&self) -> Leaf {
        let (model, is_amd, is_64_bit) = (self.model, self.model.is_amd(), self.model.has_long_mode());
        let (lahf, cmp_legacy, prefetchw) = ((0, is_64_bit), (1, is_amd && self.cores() > 1), (8, model == Model::Max));
        let (syscall, rdtscp) = ((11, model.has(CpuidFeature::SYSCALL)), (27, model.has(CpuidFeature::RDTSCP)));
        let (no_execute, gigabyte_pages, long_mode) =
            ((20, is_64_bit), (26, model.has_gigabyte_pages()), (29, is_64_bit));
        let (signature, repeated) = if is_amd { (model.signature(), self.features()[3] & AMD_REPEATS) } else { (0, 0) };
        let edx = bits([syscall, no_execute, gigabyte_pages, rdtscp, long_mode]) | repeated;
        [signature, 0, bits([lahf, cmp_legacy, prefetchw]), edx]
    }

    fn cache_parameters(&self, cache: &Cache) -> Leaf {
        const SELF_INITIALISING: u32 = 1 << 8;
        let others = ((1 << self.core_bits()) - 1).min(63);
        let other_cores = others / self.threads();
        let sharers = if cache.level == 3 { others } else { self.threads() - 1 };
        let eax = other_cores << 26 | sharers << 14 | SELF_INITIALISING | cache.level << 5 | cache.kind;
        [eax, (cache.ways - 1) << 22 | (LINE_BYTES - 1), cache.kib * 1024 / cache.ways / LINE_BYTES - 1, 0]
    }

    /// Intel gives only the second level here.
    fn extended_caches(&self, number: u32) -> Leaf {
        const ONE_LINE_A_TAG: u32 = 1 << 8 | LINE_BYTES;
        const SIXTEEN_WAYS: u32 = 8 << 12 | ONE_LINE_A_TAG;
        let [data, code, second, third] = &CACHES;
        let first = |cache: &Cache| cache.kib << 24 | cache.ways << 16 | ONE_LINE_A_TAG;
        let on_amd = |value| if self.model.is_amd() { value } else { 0 };
        match number {
            0x8000_0005 => [0, 0, on_amd(first(data)), on_amd(first(code))],
            _ => [0, 0, second.kib << 16 | SIXTEEN_WAYS, on_amd((third.kib / 512) << 18 | SIXTEEN_WAYS)],
        }
    }

    fn topology(&self, level: u32) -> Leaf {
        let (shift, count, kind) = match level {
            0 => (self.threads().ilog2(), self.threads(), 1),
            1 => (self.core_bits(), self.cores(), 2),
            _ => (0, 0, 0),
        };
        [shift, count, kind << 8 | level & 0xff, self.system.apic_id.into()]
    }
}

pub(super) fn cpuid(exec: &mut Exec, _: &Instruction) -> Result {
    let has_apic = exec.bus.apic_base() & APIC_ENABLED != 0;
    let identity = Identity { system: exec.system, model: exec.system.model, has_apic };
    let leaf = identity.leaf(exec[RAX] as u32, exec[RCX] as u32);
    [exec[RAX], exec[RBX], exec[RCX], exec[RDX]] = leaf.map(u64::from);
    Ok(())
}
