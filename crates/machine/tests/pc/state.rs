//! Saving, restoring, hashing and stopping.

use ciborium::Value;
use iced_x86::code_asm::*;
use retake_machine::{AddressKind, BootImages, Event, Input, PAGE_SIZE, Step, Stop, Tier, Time, Watch};

use crate::guest::{LOCAL_APIC, kernel};
use crate::run::{Run, copy_of};

const SAMPLES: u64 = 0x20_0000;

/// Two timers note how far a loop has got, which also stores, pauses and sleeps.
fn busy_guest() -> BootImages {
    kernel(|guest| {
        let note = |guest: &mut crate::guest::Guest| {
            guest.rdtsc().and_then(|()| guest.xor(eax, r14d)).and_then(|()| guest.print(2))
        };
        guest.on_pin(2, false, note)?;
        guest.on_apic_interrupt(0x30, note)?;
        guest.start_pit(13)?;
        guest.store(LOCAL_APIC + 0x320, 0x2_0030)?;
        guest.store(LOCAL_APIC + 0x380, 3333)?;
        guest.mov(edi, SAMPLES as u32)?;
        guest.sti()?;
        guest.repeat(40, |guest| {
            guest.rdtsc()?;
            guest.mov(ecx, 150)?;
            guest.rep().stosd()?;
            guest.pause()?;
            guest.inb(0x40)?;
            guest.hlt()
        })
    })
}

#[test]
fn stopping_at_every_step_changes_nothing() {
    let mut run = Run::of(busy_guest());
    run.finish();
    let mut stepped = Run::of(busy_guest());
    while stepped.machine.shutdown().is_none() {
        let position = stepped.machine.position();
        stepped.go(1);
        assert_eq!(stepped.machine.position(), position + 1);
    }
    assert_eq!(stepped.machine.hash(), run.machine.hash());
    for tier in [Tier::Interpreter, Tier::Jit] {
        run.check_replay(tier, 300);
    }
}

#[test]
fn a_machine_goes_back_by_its_changed_pages() {
    let mut run = Run::of(busy_guest());
    run.go(1500);
    let mut earlier = copy_of(&run.machine);
    let epoch = run.machine.new_epoch();
    run.finish();
    let end = run.machine.hash();

    let changed = run.machine.pages_written_since(epoch);
    assert!(changed.len() < 10 && changed.contains(&(SAMPLES as usize / PAGE_SIZE + 5)), "{changed:?}");
    run.machine.restore(&earlier.save()).unwrap();
    changed.into_iter().for_each(|index| run.machine.restore_page(index, earlier.page(index)).unwrap());
    assert_eq!(run.machine.hash(), earlier.hash());
    run.go_to(Step::MAX);
    assert_eq!(run.machine.hash(), end);
}

#[test]
fn the_hash_names_the_part_that_differs() {
    let parts_changed_by = |input| {
        let mut machines = [Input::StepCost { cost: Time::from_nanos(1) }, input].map(|input| {
            let mut run = Run::of(busy_guest());
            run.go(100);
            run.apply(input);
            run.machine
        });
        let [usual, other] = machines.each_mut().map(|machine| machine.hash().parts);
        usual.into_iter().filter(|(name, hash)| other[name] != *hash).map(|(name, _)| name).collect::<Vec<_>>()
    };
    assert_eq!(parts_changed_by(Input::WriteMemory { physical_address: 0x3f_ffff, bytes: vec![1] }), ["ram"]);
    assert_eq!(parts_changed_by(Input::Serial { port: 0, bytes: vec![0] }), ["serial0"]);
    assert_eq!(parts_changed_by(Input::Entropy { seed: [0; 32] }), ["entropy"]);
    assert_eq!(parts_changed_by(Input::Quit), ["clock"]);
    assert!(parts_changed_by(Input::WriteMemory { physical_address: 0x3f_ffff, bytes: vec![0] }).is_empty());
}

#[test]
fn a_refused_state_leaves_the_machine_as_it_was() {
    let mut run = Run::of(busy_guest());
    let start = run.machine.save();
    run.go(500);
    let before = run.machine.hash();
    for name in start.parts.keys().map(String::as_str).chain(["stranger"]) {
        let mut state = start.clone();
        state.parts.insert(name.into(), vec![0xff].into());
        let message = run.machine.restore(&state).unwrap_err().to_string();
        assert!(message.contains(name), "{message}");
        assert_eq!(run.machine.hash(), before);
    }
    assert!(run.machine.restore_page(run.machine.page_count(), &[0; PAGE_SIZE]).is_err());
}

#[test]
fn breakpoints_and_watches_stop_the_machine_and_leave_no_trace() {
    let mut run = Run::of(busy_guest());
    let entry = run.machine.x86_processor(0).unwrap().pc();
    let watch = Watch { kind: AddressKind::Physical, start: SAMPLES + 40, length: 1, reads: false, writes: true };
    run.machine.set_breakpoints(&[entry]);
    run.machine.set_watches(&[watch]);
    assert_eq!((run.go_to(Step::MAX), run.machine.position()), (Stop::Breakpoint, Step(0)));
    assert_eq!(run.go_to(Step::MAX), Stop::Event);
    assert!(matches!(run.machine.take_events()[..], [Event::Access { write: true, .. }]));
    run.finish();
}

#[test]
fn inputs_keep_their_stored_form() {
    let stored = |input: &Input| Value::serialized(input).unwrap();
    let named = |name: &str, fields: Vec<(&str, Value)>| {
        Value::Map(vec![(
            name.into(),
            Value::Map(fields.into_iter().map(|(key, value)| (key.into(), value)).collect()),
        )])
    };
    assert_eq!(stored(&Input::PowerButton), "power_button".into());
    assert_eq!(stored(&Input::Wake { after: Time::from_nanos(1) }), named("wake", vec![("after", 64.into())]));
    let serial = named("serial", vec![("port", 1.into()), ("bytes", Value::Bytes(vec![2]))]);
    assert_eq!(stored(&Input::Serial { port: 1, bytes: vec![2] }), serial);
}
