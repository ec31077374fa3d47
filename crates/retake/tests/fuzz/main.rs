//! Seeded fuzzing of what files, clients and guests can reach. `docs/fuzzing.md` says how to run it.

mod caps;
mod code;
mod control;
mod devices;
mod files;
mod guests;
mod mutate;
mod network;
mod options;
mod random;
mod rfb;
mod supervisor;
mod systems;

use std::process::ExitCode;

use crate::random::Random;

pub struct Target {
    name: &'static str,
    /// How many seeds the quick form tries.
    quick: u64,
    /// Tries one input, and tells whether it got past the first checks. Any panic is a finding.
    case: fn(&mut Random) -> bool,
}

const fn target(name: &'static str, quick: u64, case: fn(&mut Random) -> bool) -> Target {
    Target { name, quick, case }
}

const TARGETS: &[Target] = &[
    target("code-x86", 100, code::x86),
    target("code-aarch64", 200, code::aarch64),
    target("devices-pc", 150, devices::pc),
    target("devices-virt", 100, devices::virt),
    target("firmware", 100, devices::firmware::boot),
    target("saved-state", 100, files::state::saved_state),
    target("recording", 150, files::recordings::recording),
    target("index", 60, files::recordings::index),
    target("snapshots", 60, files::recordings::snapshots),
    target("qcow2", 600, files::disks::qcow2),
    target("overlay", 40, files::disks::overlay),
    target("kernel", 200, files::boot::kernel),
    target("device-tree", 200, files::boot::device_tree),
    target("description", 200, files::boot::description),
    target("elf", 1000, files::programs::elf),
    target("kallsyms", 300, files::programs::kallsyms),
    target("wav", 1000, files::sound::wav),
    target("linux", 30, systems::linux),
    target("linux-aarch64", 30, systems::linux_on_aarch64),
    target("windows", 40, systems::windows),
    target("gdb", 40, control::gdb),
    target("qmp", 40, control::qmp),
    target("monitor", 40, control::monitor),
    target("rfb", 40, rfb::client),
    target("nat", 150, network::nat),
    target("cable", 100, network::cable),
    target("options", 200, options::qemu),
];

fn main() -> ExitCode {
    supervisor::main(TARGETS)
}
