//! The Power State Coordination Interface, version 1.1, which the guest calls with HVC.

use retake_arm::Cpu;
use retake_arm::state::Activity;

use crate::board::Requests;

/// Set in the number of a function whose arguments have 64 bits.
const WIDE: u32 = 1 << 30;
const VERSION: u32 = 0x8400_0000;
const CPU_SUSPEND: u32 = 0x8400_0001;
const CPU_OFF: u32 = 0x8400_0002;
const CPU_ON: u32 = 0x8400_0003;
const AFFINITY_INFO: u32 = 0x8400_0004;
const MIGRATE_INFO_TYPE: u32 = 0x8400_0006;
const SYSTEM_OFF: u32 = 0x8400_0008;
const SYSTEM_RESET: u32 = 0x8400_0009;
const FEATURES: u32 = 0x8400_000a;

const SUCCESS: i64 = 0;
const NOT_SUPPORTED: i64 = -1;
const INVALID_PARAMETERS: i64 = -2;
const ALREADY_ON: i64 = -4;
const INVALID_ADDRESS: i64 = -9;
const VERSION_1_1: i64 = 0x1_0001;
const NOTHING_TO_MIGRATE: i64 = 2;

/// The narrow number of a function that we have.
fn known(number: u32) -> Option<u32> {
    match number & !WIDE {
        function @ (CPU_SUSPEND | CPU_ON | AFFINITY_INFO) => Some(function),
        _ => [VERSION, CPU_OFF, MIGRATE_INFO_TYPE, SYSTEM_OFF, SYSTEM_RESET, FEATURES]
            .contains(&number)
            .then_some(number),
    }
}

/// A processor's affinity is its index.
pub fn call(cpus: &mut [Cpu], caller: usize, requests: &mut Requests) {
    let x = cpus[caller].registers.x;
    let number = x[0] as u32;
    let argument = |index: usize| if number & WIDE != 0 { x[index] } else { u64::from(x[index] as u32) };
    let target = usize::try_from(argument(1)).ok().and_then(|index| cpus.get_mut(index));
    let is_off = |cpu: &Cpu| cpu.system.activity == Activity::Off;
    let result = match (known(number), target) {
        (Some(VERSION), _) => VERSION_1_1,
        (Some(MIGRATE_INFO_TYPE), _) => NOTHING_TO_MIGRATE,
        (Some(FEATURES), _) if known(x[1] as u32).is_some() => SUCCESS,
        // Every state of suspension is a wait for an interrupt.
        (Some(function @ (CPU_SUSPEND | CPU_OFF)), _) => {
            cpus[caller].system.activity = if function == CPU_OFF { Activity::Off } else { Activity::Waiting };
            SUCCESS
        }
        (Some(CPU_ON | AFFINITY_INFO), None) => INVALID_PARAMETERS,
        (Some(CPU_ON), Some(cpu)) if !is_off(cpu) => ALREADY_ON,
        (Some(CPU_ON), _) if argument(2) % 4 != 0 => INVALID_ADDRESS,
        (Some(CPU_ON), Some(cpu)) => {
            cpu.power_on(argument(2), argument(3));
            SUCCESS
        }
        // Above level 0 it asks about the one cluster, which is on.
        (Some(AFFINITY_INFO), Some(cpu)) => (argument(2) == 0 && is_off(cpu)).into(),
        (Some(function @ (SYSTEM_OFF | SYSTEM_RESET)), _) => {
            *requests = Requests { power_off: function == SYSTEM_OFF, reset: function == SYSTEM_RESET };
            SUCCESS
        }
        _ => NOT_SUPPORTED,
    };
    cpus[caller].registers.x[0] = result as u64;
}
