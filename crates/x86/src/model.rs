//! The processors that can be chosen, and what each claims.

use iced_x86::CpuidFeature;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    Qemu32,
    Qemu64,
    Nehalem,
    #[default]
    Max,
}

impl Model {
    pub const ALL: [Model; 4] = [Model::Qemu32, Model::Qemu64, Model::Nehalem, Model::Max];

    /// The name that `-cpu` takes.
    pub fn name(self) -> &'static str {
        match self {
            Model::Qemu32 => "qemu32",
            Model::Qemu64 => "qemu64",
            Model::Nehalem => "Nehalem",
            Model::Max => "max",
        }
    }

    pub fn from_name(name: &str) -> Option<Model> {
        Model::ALL.into_iter().find(|model| model.name() == name)
    }

    /// With long mode come SYSCALL and no-execute pages.
    pub fn has_long_mode(self) -> bool {
        self.has(CpuidFeature::X64)
    }

    /// Whether the local APIC's timer has a TSC-deadline mode.
    pub fn has_tsc_deadline(self) -> bool {
        self == Model::Max
    }

    pub fn physical_address_bits(self) -> u8 {
        if self.has_long_mode() { 40 } else { 36 }
    }

    pub(crate) fn is_amd(self) -> bool {
        matches!(self, Model::Qemu64 | Model::Max)
    }

    pub(crate) fn has_gigabyte_pages(self) -> bool {
        self == Model::Max
    }

    /// Family, model and stepping, as CPUID gives them.
    pub(crate) fn signature(self) -> u32 {
        match self {
            Model::Qemu32 => 0x663,
            Model::Nehalem => 0x1_06a3,
            Model::Qemu64 | Model::Max => 0x6_0fb1,
        }
    }

    /// The bits of CR4 that can be set.
    pub(crate) fn cr4_bits(self) -> u64 {
        use crate::state::cr4::*;
        TSD | DE | PSE | PAE | MCE | PGE | PCE | OSFXSR | OSXMMEXCPT | if self == Model::Max { SMEP } else { 0 }
    }

    /// The bits of EFER that can be set.
    pub(crate) fn efer_bits(self) -> u64 {
        use crate::state::efer::*;
        if self.has_long_mode() { SCE | LME | LMA | NXE } else { 0 }
    }

    /// Instructions of other features raise #UD.
    pub(crate) fn has(self, feature: CpuidFeature) -> bool {
        use CpuidFeature::*;
        match feature {
            INTEL8086 | INTEL186 | INTEL286 | INTEL386 | INTEL486 | CPUID | CX8 | CMOV | TSC | MSR | SEP | RDPMC
            | FPU | FPU287 | FPU387 | MMX | FXSR | SSE | SSE2 | SSE3 | CLFSH | PAUSE | MULTIBYTENOP => true,
            X64 | SYSCALL | CMPXCHG16B => self != Model::Qemu32,
            SSSE3 | SSE4_1 | SSE4_2 | POPCNT | RDTSCP => matches!(self, Model::Nehalem | Model::Max),
            RDRAND => self == Model::Max,
            _ => false,
        }
    }
}
