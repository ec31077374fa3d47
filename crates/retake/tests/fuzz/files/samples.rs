//! Sound recordings and snapshots, of machines whose devices are all at work. Each worker makes them once.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use retake_host::disk::{DiskSpec, Image, Writes};
use retake_machine::{Architecture, Description, Machine, SECTOR};
use retake_timeline::{ClockStart, Pacing, Session, Settings, Source};

use crate::Random;
use crate::devices::{self, DISK, puppet};

pub struct Sample {
    pub description: Description,
    /// One from power-on, and one that starts with a saved state.
    pub recordings: [Vec<u8>; 2],
    /// It has the snapshots `early` and `late`.
    pub snapshots: Vec<u8>,
}

static DISK_IMAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = std::env::temp_dir().join("disk.raw");
    fs::write(&path, b"sectors\n".repeat((DISK.sectors * SECTOR / 8) as usize)).unwrap();
    path
});

static SAMPLES: LazyLock<[Sample; 2]> =
    LazyLock::new(|| [Architecture::X86_64, Architecture::Aarch64].map(Sample::new));

pub fn settings() -> Settings {
    Settings {
        pacing: Pacing { adjust_step_cost: false, sleep: false },
        clock_start: ClockStart::At(0),
        snapshot_file: Some("snapshots".into()),
        disk_writes: Writes::Temporary,
        ..Settings::default()
    }
}

/// A session whose guest is the puppet.
pub fn live(description: &Description) -> Session {
    let machine = Machine::new(description.clone(), puppet::kernel(description.board).into()).unwrap();
    let mut session = Session::live(machine, settings());
    for drive in 0..description.drives.len() as u8 {
        session.connect_image(drive, Image::open(&DiskSpec::new(&*DISK_IMAGE, Writes::Temporary)).unwrap()).unwrap();
    }
    session
}

/// Writes a recording to the current folder, and opens it.
pub fn replay(recording: &[u8]) -> Session {
    fs::write("run.rr", recording).unwrap();
    Session::replay(Source::open(Path::new("run.rr")).unwrap(), settings()).unwrap()
}

impl Sample {
    pub fn any(random: &mut Random) -> &'static Sample {
        &SAMPLES[random.index(2)]
    }

    fn new(architecture: Architecture) -> Sample {
        let (drivers, random) = (devices::drivers(architecture), &mut Random::new(1));
        let description = devices::describe(architecture, &drivers);
        let mut session = live(&description);
        let recordings = ["early", "late"].map(|name| {
            session.record(Path::new(name)).unwrap();
            for driver in &drivers {
                driver.rehearse(&mut session, random);
                session.apply(&devices::input(random)).unwrap();
            }
            session.save_snapshot("bookmark").unwrap();
            session.end_record().unwrap();
            session.save_snapshot(name).unwrap();
            fs::read(name).unwrap()
        });
        let snapshots = fs::read("snapshots").unwrap();
        fs::remove_file("snapshots").unwrap();
        Sample { description, recordings, snapshots }
    }
}
