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
