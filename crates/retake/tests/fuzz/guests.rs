//! Small kernels for either board, and running a machine through its waits.

#[allow(dead_code, reason = "its own tests use the rest")]
#[path = "../../../machine/tests/pc/guest.rs"]
pub mod x86;

use retake_machine::{BootImages, Input, Machine, Output, Step, Stop, Time};

pub const VIRT_RAM: u64 = 0x4000_0000;

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// An arm64 `Image` that jumps over its header.
pub fn aarch64_kernel(code: &[u32]) -> BootImages {
    let header = [0x1400_0010, 0, 0, 0, 0x1_0000, 0, 0, 0, 0, 0, 0, 0, 0, 0, u32::from_le_bytes(*b"ARM\x64"), 0];
    BootImages { kernel: words(&[&header, code].concat()), ..BootImages::default() }
}

pub fn put(memory: &mut [u8], address: u64, bytes: &[u8]) {
    memory[address as usize..][..bytes.len()].copy_from_slice(bytes);
}

pub fn cbor(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

/// Takes a machine to a position, whatever its guest does, unless its host fails. It gives the output on the way.
pub fn run_to(machine: &mut Machine, until: Step) -> Vec<Output> {
    let mut output = Vec::new();
    while machine.position() < until {
        match machine.run(until) {
            Stop::Idle { .. } if machine.wait() => {}
            Stop::Idle { .. } => machine.apply(&Input::Wake { after: Time::from_micros(1) }),
            Stop::Shutdown(_) if machine.position() < until => machine.apply(&Input::Reset),
            Stop::HostError => break,
            _ => drop(machine.take_events()),
        }
        output.extend(machine.take_output());
    }
    output
}

/// The parts of the state in which two machines differ.
pub fn differences(one: &mut Machine, other: &mut Machine) -> Vec<String> {
    let theirs = other.hash().parts;
    one.hash().parts.into_iter().filter(|(name, hash)| theirs[name] != *hash).map(|(name, _)| name).collect()
}
