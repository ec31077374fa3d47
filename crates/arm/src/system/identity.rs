//! The read-only registers that describe the processor. They claim only what is implemented.

use super::registers::Name;
use crate::exec::Exec;
use crate::state::Model;
use crate::state::control::CSSELR;

/// 64-byte lines, and an instruction cache that is physically tagged.
pub(super) const CACHE_TYPE: u64 = 0x8444_c004;
/// DC ZVA clears 2^4 words.
pub(super) const ZERO_BLOCK_SIZE: u64 = 4;

pub(super) fn read(exec: &Exec, name: Name) -> Option<u64> {
    let model = exec.system.model;
    Some(match name {
        // MIDR_EL1. Implementer 0 is set aside for software.
        (3, 0, 0, 0, 0) => match model {
            Model::CortexA53 => 0x410f_d034,
            Model::CortexA57 => 0x411f_d070,
            Model::Max => 0x000f_0520,
        },
        // MPIDR_EL1
        (3, 0, 0, 0, 5) => 1 << 31 | u64::from(exec.system.affinity),
        // ID_AA64PFR0_EL1: EL0 and EL1 in AArch64 only, with floating point and SIMD. Nothing here is speculative,
        // which `max` says too.
        (3, 0, 0, 4, 0) => 0x11 | if model == Model::Max { 0x11 << 56 } else { 0 },
        // ID_AA64DFR0_EL1: ARMv8 debug, six breakpoints and four watchpoints, and no performance monitors.
        (3, 0, 0, 5, 0) => 0x0030_5006,
        // ID_AA64ISAR0_EL1: AES with PMULL, SHA-1, SHA-256 and CRC32.
        (3, 0, 0, 6, 0) => 0x0001_1120,
        // ID_AA64MMFR0_EL1: the physical range, 16-bit ASIDs, and the granules. Only `max` claims that of 16 KiB.
        (3, 0, 0, 7, 0) => match model {
            Model::CortexA53 => 0x22,
            Model::CortexA57 => 0x24,
            Model::Max => 0x10_0025,
        },
        // REVIDR_EL1, the rest of the ID space, and AIDR_EL1.
        (3, 0, 0, 0, 6) | (3, 0, 0, 1..=7, _) | (3, 1, 0, 0, 7) => 0,
        // CCSIDR_EL1: 32 KiB of data, 48 KiB of instructions, and 2 MiB at level 2.
        (3, 1, 0, 0, 0) => [0x701f_e00a, 0x201f_e012, 0x70ff_e07a].get(exec[CSSELR] as usize).copied().unwrap_or(0),
        // CLIDR_EL1
        (3, 1, 0, 0, 1) => 0x0a20_0023,
        _ => return None,
    })
}
