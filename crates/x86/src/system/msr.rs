//! Model-specific registers, the time-stamp counter, and the other instructions that read counters.
//!
//! Memory types and machine-check controls are kept and have no effect. Performance counters stay at zero.

use iced_x86::{CpuidFeature, Instruction, Mnemonic};
use retake_engine::Flags;
use retake_engine::uop::Size;

use super::paging::is_canonical;
use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::slots::{RAX, RCX, RDX};
use crate::state::{SegmentName, cr4};

const TSC: u32 = 0x10;
const PLATFORM_ID: u32 = 0x17;
const APIC_BASE: u32 = 0x1b;
const MICROCODE_REVISION: u32 = 0x8b;
const PMC0: u32 = 0xc1;
const PMC1: u32 = 0xc2;
const MTRR_CAP: u32 = 0xfe;
const SYSENTER_CS: u32 = 0x174;
const SYSENTER_ESP: u32 = 0x175;
const SYSENTER_EIP: u32 = 0x176;
const MCG_CAP: u32 = 0x179;
const MCG_STATUS: u32 = 0x17a;
const MCG_CTL: u32 = 0x17b;
const PERFEVTSEL0: u32 = 0x186;
const PERFEVTSEL1: u32 = 0x187;
const MISC_ENABLE: u32 = 0x1a0;
const DEBUGCTL: u32 = 0x1d9;
const MTRR_PHYSBASE0: u32 = 0x200;
const MTRR_PHYSMASK7: u32 = 0x20f;
const MTRR_FIXED: [u32; 11] = [0x250, 0x258, 0x259, 0x268, 0x269, 0x26a, 0x26b, 0x26c, 0x26d, 0x26e, 0x26f];
const PAT: u32 = 0x277;
const MTRR_DEF_TYPE: u32 = 0x2ff;
/// Each bank has a control, a status, an address and a miscellaneous register.
const MC0_CTL: u32 = 0x400;
const MC3_MISC: u32 = 0x40f;
const TSC_DEADLINE: u32 = 0x6e0;
const EFER: u32 = 0xc000_0080;
const STAR: u32 = 0xc000_0081;
const LSTAR: u32 = 0xc000_0082;
const CSTAR: u32 = 0xc000_0083;
const FMASK: u32 = 0xc000_0084;
const FS_BASE: u32 = 0xc000_0100;
const GS_BASE: u32 = 0xc000_0101;
const KERNEL_GS_BASE: u32 = 0xc000_0102;
const TSC_AUX: u32 = 0xc000_0103;
const AMD_PERF_CTL0: u32 = 0xc001_0000;
const AMD_PERF_CTR3: u32 = 0xc001_0007;
const AMD_SYSCFG: u32 = 0xc001_0010;
const AMD_HWCR: u32 = 0xc001_0015;
const AMD_TOP_MEM: u32 = 0xc001_001a;
const AMD_TOP_MEM2: u32 = 0xc001_001d;
const AMD_NB_CFG: u32 = 0xc001_001f;
const AMD_INT_PENDING: u32 = 0xc001_0055;
const AMD_SMM_ADDR: u32 = 0xc001_0112;

/// Eight variable ranges, the fixed ranges, and write combining.
const MTRR_CAPABILITIES: u64 = 0x508;
const MTRR_ENABLES: u64 = 0xc00;
const MTRR_TYPES: [u8; 5] = [0, 1, 4, 5, 6];
const PAT_TYPES: [u8; 6] = [0, 1, 4, 5, 6, 7];
/// Four banks, and MCG_CTL.
const MCG_CAPABILITIES: u64 = 0x104;

impl Exec<'_> {
    fn has_msr(&self, number: u32) -> bool {
        let model = self.system.model;
        match number {
            PLATFORM_ID | PMC0 | PMC1 | PERFEVTSEL0 | PERFEVTSEL1 | MISC_ENABLE => !model.is_amd(),
            TSC_DEADLINE => model.has_tsc_deadline(),
            EFER..=KERNEL_GS_BASE => model.has_long_mode(),
            TSC_AUX => model.has(CpuidFeature::RDTSCP),
            AMD_PERF_CTL0.. => model.is_amd(),
            _ => true,
        }
    }

    /// The registers that hold what was written.
    fn stored_msr(&mut self, number: u32) -> Option<&mut u64> {
        let msrs = &mut self.system.msrs;
        Some(match number {
            SYSENTER_CS => &mut msrs.sysenter_cs,
            SYSENTER_ESP => &mut msrs.sysenter_esp,
            SYSENTER_EIP => &mut msrs.sysenter_eip,
            MCG_STATUS => &mut msrs.mcg_status,
            MCG_CTL => &mut msrs.mcg_control,
            MISC_ENABLE => &mut msrs.misc_enable,
            MTRR_PHYSBASE0..=MTRR_PHYSMASK7 => &mut msrs.mtrr_variable[(number - MTRR_PHYSBASE0) as usize],
            PAT => &mut msrs.pat,
            MTRR_DEF_TYPE => &mut msrs.mtrr_default_type,
            MC0_CTL..=MC3_MISC if number.is_multiple_of(4) => &mut msrs.mc_control[(number - MC0_CTL) as usize / 4],
            STAR => &mut msrs.star,
            LSTAR => &mut msrs.lstar,
            CSTAR => &mut msrs.cstar,
            FMASK => &mut msrs.fmask,
            KERNEL_GS_BASE => &mut msrs.kernel_gs_base,
            TSC_AUX => &mut msrs.tsc_aux,
            AMD_HWCR => &mut msrs.hardware_configuration,
            _ => &mut msrs.mtrr_fixed[MTRR_FIXED.iter().position(|&fixed| fixed == number)?],
        })
    }

    fn accepts_msr_value(&self, number: u32, value: u64) -> bool {
        let all_bytes_in = |types: &[u8]| value.to_le_bytes().iter().all(|byte| types.contains(byte));
        let (has_type, address_bits) = (MTRR_TYPES.contains(&(value as u8)), self.system.model.physical_address_bits());
        match number {
            SYSENTER_ESP | SYSENTER_EIP | LSTAR | CSTAR | FS_BASE | GS_BASE | KERNEL_GS_BASE => is_canonical(value),
            TSC_AUX => value >> 32 == 0,
            PAT => all_bytes_in(&PAT_TYPES),
            MTRR_DEF_TYPE => has_type && value & !0xff & !MTRR_ENABLES == 0,
            MTRR_PHYSBASE0..=MTRR_PHYSMASK7 => value >> address_bits == 0 && (has_type || !number.is_multiple_of(2)),
            _ => !MTRR_FIXED.contains(&number) || all_bytes_in(&MTRR_TYPES),
        }
    }

    fn read_msr(&mut self, number: u32) -> Result<u64> {
        Ok(match number {
            TSC => self.timestamp(),
            APIC_BASE => self.bus.apic_base(),
            MICROCODE_REVISION => 1 << if self.system.model.is_amd() { 0 } else { 32 },
            MTRR_CAP => MTRR_CAPABILITIES,
            MCG_CAP => MCG_CAPABILITIES,
            TSC_DEADLINE => self.bus.tsc_deadline().map_or(0, |at| at.wrapping_add(self.system.msrs.tsc_offset)),
            EFER => self.system.efer,
            FS_BASE => self.system.segment(SegmentName::Fs).base,
            GS_BASE => self.system.segment(SegmentName::Gs).base,
            _ => self.stored_msr(number).copied().or(is_inert(number).then_some(0)).ok_or(Fault::GP0)?,
        })
    }

    fn write_msr(&mut self, number: u32, value: u64) -> Result {
        Fault::GP0.unless(self.accepts_msr_value(number, value))?;
        match number {
            TSC => self.system.msrs.tsc_offset = value.wrapping_sub(self.bus.timestamp(self.elapsed())),
            APIC_BASE => {
                Fault::GP0.unless(self.bus.set_apic_base(value))?;
                self.return_to_board();
            }
            TSC_DEADLINE => {
                let (elapsed, wait) = (self.elapsed(), value.saturating_sub(self.timestamp()));
                let deadline = self.bus.timestamp(elapsed).saturating_add(wait);
                self.bus.set_tsc_deadline(elapsed, (value != 0).then_some(deadline));
                self.return_to_board();
            }
            EFER => self.set_efer(value)?,
            FS_BASE => self.set_segment_base(SegmentName::Fs, value),
            GS_BASE => self.set_segment_base(SegmentName::Gs, value),
            _ => match self.stored_msr(number) {
                Some(register) => *register = value,
                None => Fault::GP0.unless(is_inert(number))?,
            },
        }
        Ok(())
    }

    fn timestamp(&mut self) -> u64 {
        self.timestamp_at(self.elapsed())
    }

    #[inline]
    pub(crate) fn timestamp_at(&mut self, elapsed: u64) -> u64 {
        self.bus.timestamp(elapsed).wrapping_add(self.system.msrs.tsc_offset)
    }

    fn chosen_msr(&self) -> Result<u32> {
        let number = self[RCX] as u32;
        Fault::GP0.unless(self.system.cpl == 0 && self.has_msr(number)).map(|()| number)
    }

    fn set_edx_eax(&mut self, value: u64) {
        (self[RDX], self[RAX]) = (value >> 32, value & Size::B4.mask());
    }
}

/// The registers that system software expects to find, and that ignore what it writes.
fn is_inert(number: u32) -> bool {
    matches!(number, PLATFORM_ID | MICROCODE_REVISION | PMC0 | PMC1 | PERFEVTSEL0 | PERFEVTSEL1 | DEBUGCTL)
        || matches!(number, MC0_CTL..=MC3_MISC | AMD_PERF_CTL0..=AMD_PERF_CTR3)
        || matches!(number, AMD_SYSCFG | AMD_TOP_MEM | AMD_TOP_MEM2 | AMD_NB_CFG | AMD_INT_PENDING | AMD_SMM_ADDR)
}

pub(super) fn rdmsr(exec: &mut Exec, _: &Instruction) -> Result {
    let value = exec.read_msr(exec.chosen_msr()?)?;
    exec.set_edx_eax(value);
    Ok(())
}

pub(super) fn wrmsr(exec: &mut Exec, _: &Instruction) -> Result {
    exec.write_msr(exec.chosen_msr()?, exec[RDX] << 32 | exec[RAX] & Size::B4.mask())
}

pub(super) fn rdtsc(exec: &mut Exec, instruction: &Instruction) -> Result {
    Fault::GP0.unless(exec.system.cpl == 0 || exec.system.cr4 & cr4::TSD == 0)?;
    let value = exec.timestamp();
    exec.set_edx_eax(value);
    if instruction.mnemonic() == Mnemonic::Rdtscp {
        exec.set_sized(RCX, Size::B4, exec.system.msrs.tsc_aux);
    }
    Ok(())
}

pub(super) fn rdpmc(exec: &mut Exec, _: &Instruction) -> Result {
    let counters = if exec.system.model.is_amd() { 4 } else { 2 };
    Fault::GP0.unless((exec.system.cpl == 0 || exec.system.cr4 & cr4::PCE != 0) && (exec[RCX] as u32) < counters)?;
    exec.set_edx_eax(0);
    Ok(())
}

pub(super) fn rdrand(exec: &mut Exec, instruction: &Instruction) -> Result {
    let value = exec.bus.random();
    exec.set_register(instruction.op0_register(), value);
    exec.set_flags(Flags::CARRY);
    Ok(())
}
