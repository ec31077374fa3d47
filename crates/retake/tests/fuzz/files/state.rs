//! Saved states that no machine could have reached. One that is accepted must run, and bear being looked at.

use retake_introspect::linux::{Program, ThreadFinder};
use retake_introspect::{Instruction, Memory, arch};
use retake_machine::{Architecture, Machine};

use crate::guests::run_to;
use crate::{Random, devices, mutate};

pub fn saved_state(random: &mut Random) -> bool {
    let architecture = random.pick(&[Architecture::X86_64, Architecture::X86_64, Architecture::Aarch64]);
    let (driver, mut machines) = devices::choose(architecture, random);
    driver.play(&mut machines, random);
    let (mut state, mut is_changed) = (machines[0].save(), false);
    let focus = random.pick(&[driver.part, driver.part, driver.part, "cpu", ""]);
    let names: Vec<_> = state.parts.keys().cloned().collect();
    let in_focus: Vec<_> = names.iter().filter(|name| name.starts_with(focus)).collect();
    // Changes pile up, as far as they are accepted.
    for _ in 0..=random.size(60) {
        let name = if random.one_in(6) { &names[random.index(names.len())] } else { random.pick(&in_focus) };
        let mut changed = state.clone();
        mutate::cbor(changed.parts.get_mut(name).unwrap(), random);
        if machines[0].restore(&changed).is_ok() {
            (state, is_changed) = (changed, true);
        }
    }
    let machine = &mut machines[0];
    look_at(machine, random);
    run_to(machine, machine.position() + 200);
    driver.play(&mut machines, random);
    machines[0].hash();
    is_changed
}

/// Does what the debugger and the questions do.
pub fn look_at(machine: &Machine, random: &mut Random) {
    let (arch, processor) = (arch::of(machine), random.index(machine.processor_count()));
    let (memory, pc) = (Memory::of(machine, processor), machine.place(processor).pc);
    machine.describe_processor(processor);
    machine.registers().iter().for_each(|register| _ = machine.read_register(processor, register));
    machine.instruction_kind(processor);
    for address in [pc, random.number(), random.bits()] {
        Instruction::at(machine, processor, address);
        memory.string(address, 5000);
        arch.anchor(memory, address);
    }
    arch.landing(memory, true);
    ThreadFinder::default().current(memory);
    Program::starting(memory);
    machine.screen();
    machine.pointer();
}
