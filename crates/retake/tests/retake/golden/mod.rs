//! The files in tests/golden, which are never made again. If one stops replaying, a change has broken users'
//! recordings, and needs a new revision of the machine.

mod stories;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use retake_machine::{Architecture, Attachment, Description, Input, Machine, NetworkModel, REVISION, Step, Stop};
use retake_timeline::{Arrival, Engine, Pacing, Session, Settings, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{Folder, RETAKE, Running};
use crate::tinker;

const SNAPSHOT_NAME: &str = "golden";

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(name)
}

fn unhurried() -> Settings {
    Settings { pacing: Pacing { adjust_step_cost: false, sleep: false }, index_budget: 0, ..Settings::default() }
}

/// Each recording's name, its final hash, and the hash of its console.
fn expected() -> Vec<[&'static str; 3]> {
    static HASHES: LazyLock<String> = LazyLock::new(|| fs::read_to_string(path("hashes")).unwrap());
    HASHES.lines().map(|line| line.split(' ').collect::<Vec<_>>().try_into().unwrap()).collect()
}

fn sources() -> Vec<Arc<Source>> {
    expected().iter().map(|[name, ..]| Source::open(&path(name)).unwrap()).collect()
}

/// Runs one of our commands on a recording, through `launcher` if there is one, and leaves no index beside it.
fn run(launcher: &[&str], engine: &str, command: &str, name: &str) -> String {
    let (folder, words) = (Folder::new(), [launcher, &[RETAKE, command, "--index-budget=0"]].concat());
    Running::start(folder.program(words[0]).args(&words[1..]).arg(path(name)).env("RETAKE_ENGINE", engine))
        .finish()
        .success()
}

fn verify_all(launcher: &[&str]) {
    for ([name, hash, _], engine) in expected().into_iter().flat_map(|row| [(row, "jit"), (row, "interpreter")]) {
        let verdict = run(launcher, engine, "verify", name);
        assert!(verdict.ends_with(&format!("the {engine} engine\nfinal hash {hash}\n")), "{name}: {verdict}");
    }
}

#[test]
fn each_replays_on_both_engines_and_says_what_it_said() {
    let names = fs::read_dir(path("")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let present: BTreeSet<_> = names.filter(|name| name.ends_with(".recording")).collect();
    let rows = present.iter().map(|name| {
        let hash = Folder::new().info(&path(name).to_string_lossy())["final_hash"].as_str().unwrap().to_owned();
        format!("{name} {hash} {:016x}\n", xxh3_64(run(&[], "jit", "replay", name).as_bytes()))
    });
    let rows: String = rows.collect();
    assert!(
        rows == fs::read_to_string(path("hashes")).unwrap(),
        "tests/golden/hashes does not have these lines:\n{rows}"
    );
    verify_all(&[]);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn each_replays_on_a_host_with_only_the_first_64_bit_instructions() {
    verify_all(&["qemu-x86_64", "-cpu", "qemu64"]);
}

#[test]
fn the_snapshot_loads_and_goes_on_as_it_did() {
    let folder = Folder::new();
    fs::copy(path("diskless.snapshots"), folder.path("snapshots")).unwrap();
    // That recording starts where the snapshot was taken.
    let source = Source::open(&path("diskless.recording")).unwrap();
    for engine in [Engine::Jit, Engine::Interpreter] {
        let machine = Machine::new(source.description().clone(), Arc::new(source.images().clone())).unwrap();
        let settings = Settings { engine, snapshot_file: Some(folder.path("snapshots")), ..unhurried() };
        let mut loaded = Session::live(machine, settings);
        loaded.load_snapshot(SNAPSHOT_NAME).unwrap();
        let mut recorded = Session::replay(source.clone(), unhurried()).unwrap();
        assert_eq!((loaded.position(), loaded.hash()), (recorded.position(), recorded.hash()));
        let machine = loaded.machine_mut();
        for (step, input) in source.inputs(Step(0)).map(Result::unwrap) {
            while machine.position() < step {
                if matches!(machine.run(step), Stop::Idle { .. }) && machine.position() < step {
                    assert!(machine.wait());
                }
                machine.take_events();
            }
            machine.apply(&input);
        }
        recorded.reach(*source.history().end()).unwrap();
        assert_eq!(loaded.hash(), recorded.hash());
    }
}

/// The variants of an enum or the fields of a struct, as serde lists them when it refuses `stranger`.
fn names_in<T: DeserializeOwned>(stranger: Value) -> BTreeSet<String> {
    let message = serde_json::from_value::<T>(stranger).err().unwrap().to_string();
    let names: BTreeSet<_> = message.split('`').skip(3).step_by(2).map(String::from).collect();
    assert!(names.len() > 1, "{message}");
    names
}

#[track_caller]
fn assert_has_every_variant<T: Serialize + DeserializeOwned>(values: impl IntoIterator<Item = T>) {
    let name = |value| match serde_json::to_value(value).unwrap() {
        Value::Object(variant) => variant.keys().next().unwrap().clone(),
        unit => unit.as_str().unwrap().into(),
    };
    assert_none_missing(&names_in::<T>(json!("?")), &values.into_iter().map(name).collect());
}

#[track_caller]
fn assert_none_missing<T: Ord + std::fmt::Debug>(all: &BTreeSet<T>, used: &BTreeSet<T>) {
    let missing: Vec<_> = all.difference(used).collect();
    assert!(missing.is_empty(), "no golden recording uses {missing:?}: see tests/golden/README.md");
}

#[test]
fn between_them_they_have_every_input_and_every_option_of_a_machine() {
    let sources = sources();
    let machines = || sources.iter().map(|source| source.description());
    assert_has_every_variant::<Input>(sources.iter().flat_map(|source| source.inputs(Step(0))).map(|it| it.unwrap().1));
    assert_has_every_variant::<Architecture>(machines().map(|machine| machine.architecture));
    assert_has_every_variant::<Attachment>(machines().flat_map(|it| &it.drives).map(|drive| drive.attachment));
    assert_has_every_variant::<NetworkModel>(machines().flat_map(|it| &it.network_cards).map(|card| card.model));
    assert_none_missing(&(1..=REVISION).collect(), &machines().map(|machine| machine.revision).collect());

    let (usual, mut changed) = (json!(Description::default()), BTreeSet::from(["revision".to_owned()]));
    for machine in machines().map(|machine| json!(machine)) {
        let fields = machine.as_object().unwrap().iter();
        changed.extend(fields.filter(|(field, value)| usual[field] != **value).map(|(field, _)| field.clone()));
    }
    assert_none_missing(&names_in::<Description>(json!({"?": 0})), &changed);
}

#[test]
fn between_them_they_use_every_device() {
    let (mut all, mut used) = (BTreeSet::new(), BTreeSet::new());
    for source in sources() {
        let mut session = Session::replay(source.clone(), unhurried()).unwrap();
        let before = session.machine_mut().hash().parts;
        session.reach(*source.history().end()).unwrap();
        for (part, hash) in session.machine_mut().hash().parts {
            let device = format!("{:?} {}", source.description().board, part.trim_end_matches(char::is_numeric));
            used.extend((before[&part] != hash).then(|| device.clone()));
            all.insert(device);
        }
    }
    assert_none_missing(&all, &used);

    // The guest reports only what has worked: data that came back, and interrupts that arrived.
    let everywhere = "break breakpoint ipi page-fault power-button";
    let pc = "apic-timer cd e1000 floppy hpet ide keyboard microphone mouse pic rtc rtl8139 serial speaker tablet vga";
    let deeds = BTreeMap::from([
        ("x86_64", [pc, "other-serial virtio-blk virtio-net virtio-rng"]),
        ("i386", [pc, "fw_cfg legacy-virtio-blk legacy-virtio-net legacy-virtio-rng"]),
        (
            "aarch64",
            [
                "generic-timer gic pl011 pl031 virtio-cd virtio-blk virtio-net",
                "mmio-virtio-blk mmio-virtio-net mmio-virtio-rng",
            ],
        ),
    ]);
    for (name, own) in deeds {
        let console = run(&[], "jit", "replay", &format!("{name}.recording"));
        let expected = own.into_iter().chain([everywhere]).flat_map(|list| list.split(' ')).collect();
        assert_none_missing(&expected, &tinker::deeds(&console));
    }
}

#[test]
fn a_new_process_reaches_the_end_from_fifty_positions_in_transfers_and_halts() {
    let (folder, source) = (Folder::new(), Source::open(&path("x86_64.recording")).unwrap());
    let (mut session, last) = (Session::replay(source.clone(), unhurried()).unwrap(), *source.history().end());
    let mut places: [Vec<Step>; 3] = Default::default();
    while session.advance(last.min(session.position() + 61), &mut |_, _| false).unwrap() == Arrival::Reached
        && session.position() < last
    {
        let (position, machine) = (session.position(), session.machine());
        let is_halted = (0..machine.processor_count()).all(|processor| machine.is_halted(processor));
        places[if machine.is_transferring() {
            0
        } else if is_halted {
            1
        } else {
            2
        }]
        .push(position);
    }
    let (hash, mut random) = (session.hash(), tinker::Random::new(2));
    for kind in places.iter().cycle().take(50) {
        assert!(kind.len() >= 17, "{:?}", places.each_ref().map(Vec::len));
        session.cut(random.pick(kind), last, &folder.path("piece.rr")).unwrap();
        assert!(folder.run("verify piece.rr").success().contains(&hash));
    }
}
