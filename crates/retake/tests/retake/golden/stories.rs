//! How the golden files were made. Nothing here touches them: tests/golden/README.md says how to add one.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use retake_host::disk::{DiskSpec, Image, Writes};
use retake_machine::{
    Architecture, Attachment, Board, BootImages, Description, DriveDescription, Input, Machine, NetworkCard,
    NetworkModel, Time,
};
use retake_timeline::{Arrival, Session, Settings, medium_of};

use super::{SNAPSHOT_NAME, unhurried};
use crate::support::{Folder, Running};
use crate::tinker::{self, FAREWELL, Random};
use crate::travel::replay;

fn cards(models: &[NetworkModel]) -> Vec<NetworkCard> {
    (0..).zip(models).map(|(number, &model)| NetworkCard::numbered(model, number)).collect()
}

fn stories() -> [(&'static str, Description, Vec<Attachment>); 4] {
    use Attachment::*;
    let small = |architecture| Description { memory_mib: 8, drives: Vec::new(), ..Description::new(architecture) };
    let pc = |architecture| Description {
        network_cards: cards(&[NetworkModel::E1000, NetworkModel::Rtl8139, NetworkModel::Virtio]),
        ac97: true,
        virtio_rng: true,
        usb: true,
        usb_tablet: true,
        ..small(architecture)
    };
    let x86_64 = Description { processors: 3, serial_ports: 4, schedule_seed: 5, ..pc(Architecture::X86_64) };
    let i386 = Description {
        cpu: "qemu32".into(),
        processors: 2,
        chaos: true,
        step_cost: Time::from_nanos(4),
        boot_order: "da".into(),
        boot_once: Some("c".into()),
        boot_menu: true,
        firmware_console: true,
        ..pc(Architecture::I386)
    };
    let aarch64 = Description {
        processors: 4,
        sockets: 2,
        network_cards: cards(&[NetworkModel::VirtioMmio, NetworkModel::Virtio]),
        virtio_mmio_rng: true,
        ..small(Architecture::Aarch64)
    };
    let diskless = Description {
        cpu: "Nehalem".into(),
        processors: 8,
        sockets: 2,
        threads: 2,
        no_reboot: true,
        ..pc(Architecture::X86_64)
    };
    let drives = || vec![IdeDisk(0), IdeCd(2), Floppy(0), Virtio];
    [
        ("x86_64", x86_64, drives()),
        ("i386", i386, drives()),
        ("aarch64", aarch64, vec![Virtio, VirtioMmio, VirtioCd]),
        ("diskless", diskless, Vec::new()),
    ]
}

fn power_on(folder: &Folder, mut description: Description, drives: &[Attachment], settings: Settings) -> Session {
    let guest = tinker::build(folder, description.architecture.name());
    let images = match description.architecture {
        Architecture::I386 => BootImages { firmware: guest, ..BootImages::default() },
        _ => BootImages { kernel: guest, ..BootImages::default() },
    };
    let mut opened = Vec::new();
    for (number, &attachment) in drives.iter().enumerate() {
        let name = format!("drive{number}");
        folder.write(&name, format!("What {name} holds. ").repeat(4000));
        let writes = if attachment.is_cd() { Writes::Refused } else { Writes::Temporary };
        let image = Image::open(&DiskSpec::new(folder.path(&name), writes)).unwrap();
        let medium = Some(medium_of(&image));
        description.drives.push(DriveDescription { name, attachment, medium, ..DriveDescription::usual_cd() });
        opened.push(image);
    }
    let mut session = Session::live(Machine::new(description, Arc::new(images)).unwrap(), settings);
    (0..).zip(opened).for_each(|(number, image)| session.connect_image(number, image).unwrap());
    session
}

/// Applies inputs, and lets some of the guest's time pass after each.
fn live_through(session: &mut Session, inputs: impl IntoIterator<Item = Input>) {
    for input in inputs {
        session.apply(&input).unwrap();
        let until = session.machine().time() + Time::from_millis(6);
        while session.machine().time() < until {
            if session.advance(session.position() + 97, &mut |_, _| false).unwrap() == Arrival::End {
                return;
            }
        }
    }
}

fn typing(bytes: &[u8]) -> Input {
    Input::Serial { port: 0, bytes: bytes.into() }
}

fn everyday_inputs(description: &Description, random: &mut Random) -> Vec<Input> {
    let mut inputs = Vec::new();
    for (round, letters) in (0..).zip(b"?abcdefghijklmnopqrstuvwxyz01234".chunks(8)) {
        inputs.extend([typing(letters), Input::Wake { after: Time::from_micros(random.below(900)) }]);
        let cards = 0..description.network_cards.len() as u8;
        inputs.extend(cards.map(|card| Input::Frame { card, bytes: random.frame(200) }));
        if description.board == Board::Pc {
            inputs.extend([
                Input::Serial { port: round % 3 + 1, bytes: random.text(3) },
                Input::Key { code: 0x1e + round / 2 * 0xaa, down: round % 2 == 0 },
                Input::Mouse { dx: 300, dy: -7, wheel: 0, buttons: round },
                Input::Tablet { x: random.below(0x8000) as u16, y: 99, wheel: 1, buttons: round },
                Input::Microphone { rate: 8000 << (round % 3), samples: random.bytes(400) },
            ]);
        }
    }
    inputs
}

fn rare_inputs(description: &Description) -> Vec<Input> {
    let (register, spare_ram) = if description.board == Board::Pc { ("cr2", 0x600) } else { ("v31", 0x4070_0000) };
    vec![
        Input::SerialBreak { port: 0 },
        Input::PowerButton,
        typing(b"$"),
        Input::ArmStubs { armed: true },
        typing(b"$"),
        Input::StepCost { cost: Time::from_nanos(2) },
        Input::WallClock { unix_seconds: 4_000_000_000, nanos: 999_000_000 },
        Input::Entropy { seed: [7; 32] },
        Input::WriteRegister { processor: 1, name: register.into(), value: 0x1234 },
        Input::WriteMemory { physical_address: spare_ram, bytes: b"written by a debugger".into() },
    ]
}

fn tell(name: &str, description: Description, drives: &[Attachment], into: &Path) {
    let (folder, mut random) = (Folder::new(), Random::new(1));
    let settings = Settings { snapshot_file: Some(into.join(format!("{name}.snapshots"))), ..unhurried() };
    let mut session = power_on(&folder, description.clone(), drives, settings);
    if drives.is_empty() {
        live_through(&mut session, everyday_inputs(&description, &mut random));
        session.save_snapshot(SNAPSHOT_NAME).unwrap();
    }
    session.record(&folder.path("run.rr")).unwrap();
    if !description.no_reboot {
        live_through(
            &mut session,
            [typing(b""), typing(b""), typing(b"before"), Input::Reset, typing(b""), typing(b"")],
        );
    }
    live_through(&mut session, everyday_inputs(&description, &mut random));
    session.save_snapshot("half-way").unwrap();
    let middle = session.position();
    live_through(&mut session, rare_inputs(&description));
    if let Some(cd) = drives.iter().position(|drive| drive.is_cd()) {
        folder.write("other", "Another disc. ".repeat(4000));
        for disc in [None, Some(DiskSpec::new(folder.path("other"), Writes::Refused))] {
            session.change_medium(&format!("drive{cd}"), disc, false).unwrap();
        }
    }
    live_through(&mut session, everyday_inputs(&description, &mut random));
    // Long enough for a clock that counts seconds.
    live_through(&mut session, vec![typing(b""); if description.board == Board::Virt { 200 } else { 0 }]);
    live_through(&mut session, [if drives.is_empty() { Input::Quit } else { typing(&[FAREWELL]) }]);
    assert!(session.machine().shutdown().is_some());
    session.end_record().unwrap();
    fs::copy(folder.path("run.rr"), into.join(format!("{name}.recording"))).unwrap();
    if name != "i386" && !drives.is_empty() {
        let (mut whole, last) = (replay(&folder, "run.rr", unhurried()), session.position());
        whole.cut(middle, last, &into.join(format!("{name}-cut.recording"))).unwrap();
    }
}

#[test]
#[ignore = "it needs a compiler for AArch64"]
fn the_stories_can_be_told_anew() {
    let into = Path::new(env!("CARGO_TARGET_TMPDIR")).join("golden");
    let _ = fs::remove_dir_all(&into);
    fs::create_dir_all(&into).unwrap();
    for (name, description, drives) in stories() {
        tell(name, description, &drives, &into);
        let file = into.join(format!("{name}.recording"));
        Running::start(Folder::new().command("verify --index-budget 0").arg(file)).finish().success();
    }
}
